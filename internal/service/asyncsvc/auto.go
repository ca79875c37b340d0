package asyncsvc

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/asyncclient"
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
	approver *Approver
	env      *party.Env

	// turn lets one request be considered at a time, and guards settled. It is held
	// across calls, so it is a channel: a wait for it can be given up.
	turn chan struct{}
	// settled holds the deadline of each request that needs no second look.
	settled map[digest.Digest]time.Time
}

func newAutoApprover(approver *Approver) *autoApprover {
	return &autoApprover{approver: approver, env: approver.env, turn: make(chan struct{}, 1), settled: map[digest.Digest]time.Time{}}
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
		for _, p := range servers {
			watching.Go(func() { a.watch(ctx, asyncpb.NewAsyncClient(a.env.Dial(p))) })
		}
	}
	<-ctx.Done()
	watching.Wait()
	return nil
}

func (a *autoApprover) watch(ctx context.Context, server asyncpb.AsyncClient) {
	in := new(asyncpb.ListRequest)
	for retry := asyncclient.Backoff(0); ctx.Err() == nil; {
		if !a.enabled() {
			in.Reset()
			timespan.Sleep(ctx, policyEvery)
			continue
		}
		calling, cancel := context.WithTimeout(ctx, asyncclient.LongPoll+asyncclient.CallTimeout)
		answer, err := server.List(calling, in)
		cancel()
		for _, raw := range atMost(answer.GetIds(), filed.MaxOpen) {
			err = errors.Join(err, a.consider(ctx, raw))
		}
		if in.SeenVersion = answer.GetVersion(); err == nil {
			retry = 0
		} else {
			a.env.Log.Debug("cannot approve yet", "error", err)
			in.Reset()
		}
		timespan.Sleep(ctx, retry.Next())
	}
}

// consider returns an error if the request is worth another try soon.
func (a *autoApprover) consider(ctx context.Context, rawID []byte) error {
	id, err := filed.ParseID(rawID)
	if err != nil {
		return err
	}
	select {
	case a.turn <- struct{}{}:
		defer func() { <-a.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if _, ok := a.settled[id]; ok {
		return nil
	}
	r, err := a.approve(ctx, id)
	switch {
	case err == nil && r == nil, errors.Is(err, asyncclient.ErrNoCopy),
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
	client := a.approver.client
	papers, state, err := client.Papers(ctx, id, false)
	if err != nil {
		return nil, err
	}
	r := papers.Request
	if rules, err := a.env.Policy.Client(r.Client.Fingerprint()); err != nil || !rules.AutoApprove {
		return nil, err
	}
	if err := (&approvals.Waiting{Progress: state.Progress}).CheckUndecided(a.env.Party); err != nil {
		return r, err
	}
	if papers, _, err = client.Papers(ctx, id, true); err != nil {
		return nil, err
	}
	e, err := a.approver.ApproveUnasked(ctx, papers, nil)
	if err == nil {
		_, err = client.Deliver(ctx, e)
	}
	return r, err
}
