package asyncsvc

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// policyEvery is how often a daemon that approves nothing looks at its policy.
const policyEvery = time.Second

// An autoApprover is a signer's daemon. It approves what its policy allows, for
// the clients that the policy marks auto_approve. It never denies: what it will
// not approve is left for its operator.
type autoApprover struct {
	desk *Desk
	env  *party.Env

	// mu lets one request be considered at a time.
	mu sync.Mutex
	// settled holds the deadline of each request that needs no second look.
	settled map[digest.Digest]time.Time
}

func newAutoApprover(desk *Desk) *autoApprover {
	return &autoApprover{desk: desk, env: desk.env, settled: map[digest.Digest]time.Time{}}
}

// Register implements [party.Service]. A signer only calls; nobody calls it.
func (*autoApprover) Register(*transport.Routes) {}

// Status implements [party.Service].
func (a *autoApprover) Status(context.Context) party.Status {
	approves := "by its operator only"
	if a.enabled() {
		approves = "by policy"
	}
	return party.Status{Details: []party.Detail{{Name: "approves", Value: approves}}}
}

func (a *autoApprover) enabled() bool {
	p, err := a.env.Policy.Current()
	return err == nil && slices.ContainsFunc(p.Clients, func(c *policy.Client) bool { return c.AutoApprove && !c.Revoked })
}

// Run implements [party.Service].
func (a *autoApprover) Run(ctx context.Context) error {
	var watching sync.WaitGroup
	if a.env.Daemon {
		for _, server := range a.desk.client.servers {
			watching.Go(func() { a.watch(ctx, server) })
		}
	}
	<-ctx.Done()
	watching.Wait()
	return nil
}

func (a *autoApprover) watch(ctx context.Context, server asyncpb.AsyncClient) {
	in := new(asyncpb.ListRequest)
	for retry := backoff(0); ctx.Err() == nil; {
		if !a.enabled() {
			in.Reset()
			sleep(ctx, policyEvery)
			continue
		}
		calling, cancel := context.WithTimeout(ctx, longPoll+callTimeout)
		answer, err := server.List(calling, in)
		cancel()
		for _, raw := range atMost(answer.GetIds(), MaxOpen) {
			err = errors.Join(err, a.consider(ctx, raw))
		}
		if in.SeenVersion = answer.GetVersion(); err == nil {
			retry = 0
		} else {
			a.env.Log.Debug("cannot approve yet", "error", err)
			in.Reset()
		}
		sleep(ctx, retry.next())
	}
}

// consider returns an error if the request is worth another try soon.
func (a *autoApprover) consider(ctx context.Context, rawID []byte) error {
	id, err := parseID(rawID)
	if err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, ok := a.settled[id]; ok {
		return nil
	}
	r, err := a.approve(ctx, id)
	switch {
	case err == nil && r == nil, errors.Is(err, errNoCopy),
		errors.Is(err, policy.ErrRate), errors.Is(err, policy.ErrUnusable), errors.Is(err, party.ErrAudit):
		return nil // It is looked at again with the next list.
	case err == nil:
		a.env.Log.Info("approved by policy", "id", id)
	case !errors.Is(err, fault.ErrRefused):
		return err
	case r == nil:
		return nil
	default:
		a.env.Log.Info("not approved by policy", "id", id, "reason", err)
	}
	for other, deadline := range a.settled {
		if time.Now().After(deadline) {
			delete(a.settled, other)
		}
	}
	a.settled[id] = r.Deadline
	return nil
}

// approve returns the request if it is one for the policy to decide.
func (a *autoApprover) approve(ctx context.Context, id digest.Digest) (*request.Request, error) {
	client := a.desk.client
	papers, state, err := client.Papers(ctx, id, false)
	if err != nil {
		return nil, err
	}
	r := papers.Request
	if rules, err := a.env.Policy.Client(r.Client.Fingerprint()); err != nil || !rules.AutoApprove {
		return nil, err
	}
	if err := a.desk.CheckUndecided(state.Progress); err != nil {
		return r, err
	}
	if papers, _, err = client.Papers(ctx, id, true); err != nil {
		return nil, err
	}
	e, err := a.desk.Approve(ctx, papers, nil)
	if err == nil {
		_, err = client.Deliver(ctx, e)
	}
	return r, err
}
