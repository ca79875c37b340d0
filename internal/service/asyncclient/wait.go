package asyncclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// Options adjust [Client.Sign].
type Options struct {
	// Progress, if set, is told who has approved whenever that changes.
	Progress func(party.Progress)
	// Filed, if set, is told once both servers have the request.
	Filed func(*request.Request)
	// Local is set when the whole group runs in this process.
	Local *Local
}

// Local are the signers whose homes are at hand, and who approve unasked.
type Local struct {
	// Signers are used in order, and only as far as is needed. Empty means all.
	Signers []int
	// Approve has one signer approve the request, and deliver its approval.
	Approve func(signer int) error
}

// Sign files a request and waits for its signature. If ctx ends first, or a
// server reports another ending, it cancels the request.
func (c *Client) Sign(ctx context.Context, r *request.Request, message *request.Message, o Options) (*party.Signed, error) {
	if err := c.file(ctx, r, message, o.Local != nil); err != nil {
		return nil, err
	}
	if o.Filed != nil {
		o.Filed(r)
	}
	approveMore := func(*report) error { return nil }
	if o.Local != nil {
		approveMore = c.localApprovers(ctx, o.Local)
	}
	state, err := c.watch(ctx, r, func(s *report) error {
		if p := s.Progress; o.Progress != nil {
			o.Progress(party.Progress{Stage: "request " + r.Hash().Short() + ": " + p.String()})
		}
		return approveMore(s)
	})
	if err != nil {
		if ctx.Err() != nil || o.Local != nil {
			c.withdraw(ctx, r)
		}
		return nil, err
	}
	if err := state.Err(); err != nil {
		// That is one server's word. The other must not go on to sign.
		c.withdraw(ctx, r)
		return nil, err
	}
	return &party.Signed{Signature: state.Signature, Signers: state.Signers}, nil
}

// Wait returns the state in which a request ends, and shows each one before it.
func (c *Client) Wait(ctx context.Context, from *filed.State, show func(*filed.State)) (*filed.State, error) {
	if from.Outcome != request.Open {
		return from, nil
	}
	return c.watch(ctx, from.Request, func(s *report) error {
		show(s.State)
		return nil
	})
}

// watch follows a request on both servers, through their restarts, until one
// reports an ending. It calls seen, from this goroutine, with each new state.
func (c *Client) watch(ctx context.Context, r *request.Request, seen func(*report) error) (*filed.State, error) {
	type update struct {
		server int
		state  *report
		err    error
	}
	var polling sync.WaitGroup
	defer polling.Wait()
	watching, cancel := context.WithDeadline(ctx, r.Deadline.Add(graceTime))
	defer cancel()
	updates := make(chan update)
	for i, server := range c.servers {
		polling.Go(func() {
			c.poll(watching, server, r, func(state *report, err error) {
				select {
				case updates <- update{i, state, err}:
				case <-watching.Done():
				}
			})
		})
	}

	var states [2]*report
	var errs [2]error
	for {
		select {
		case <-watching.Done():
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			}
			return nil, errors.Join(refusef("%w; if it was signed in time, `quorate request fetch %s` gets the signature", request.ErrExpired, r.Hash()), blame(errs))
		case u := <-updates:
			states[u.server], errs[u.server] = u.state, u.err
			switch other := states[1-u.server]; {
			case transport.Lasting(errs[0]) && transport.Lasting(errs[1]):
				return nil, blame(errs)
			case u.err != nil:
			case u.state.Outcome != request.Open:
				return u.state.State, nil
			case other == nil || other.rank() <= u.state.rank():
				if err := seen(u.state); err != nil {
					return nil, err
				}
			}
		}
	}
}

// poll reports each change in one server's reply, and each failure to get it.
func (c *Client) poll(ctx context.Context, server asyncpb.AsyncClient, r *request.Request, tell func(*report, error)) {
	id := r.Hash()
	in := &asyncpb.GetRequest{Id: id[:], StandingOnly: true}
	for retry := Backoff(0); ctx.Err() == nil; {
		calling, cancel := context.WithTimeout(ctx, LongPoll+CallTimeout)
		answer, err := server.Get(calling, in)
		cancel()
		var state *report
		if err == nil {
			state, err = c.report(r, answer.GetStanding())
		}
		tell(state, err)
		if in.SeenVersion = answer.GetVersion(); in.GetSeenVersion() == 0 || err != nil {
			timespan.Sleep(ctx, retry.Next())
		} else {
			retry = 0
		}
	}
}

// localApprovers returns a function that adds an approval whenever the servers
// can do no more without one.
func (c *Client) localApprovers(ctx context.Context, local *Local) func(*report) error {
	rest, given := local.Signers, 0
	for i := 1; len(local.Signers) == 0 && i <= c.manifest.Signers(); i++ {
		rest = append(rest, i)
	}
	var refusals []error
	var by []fault.Refusal
	return func(s *report) error {
		p := s.Progress
		if !s.needsApproval || len(p.Approved)+len(p.SetAside) < given {
			return nil
		}
		for goal := given + max(1, p.Threshold-len(p.Approved)); given < goal; rest = rest[1:] {
			if len(rest) == 0 {
				short := refusef("%w: %d of the signers at hand approved, and it takes %d whose shares are sound", transport.ErrNoQuorum, given, p.Threshold)
				if len(p.SetAside)+p.FailedSets > 0 {
					short = fmt.Errorf("%w; it has %s", short, p)
				}
				err := fault.Refused(errors.Join(append([]error{short}, refusals...)...))
				if by != nil && cmp.Or(len(local.Signers), p.Signers)-len(by) < p.Threshold {
					return fault.Denied(err, by...)
				}
				return err
			}
			switch err := local.Approve(rest[0]); {
			case err == nil:
				given++
			case ctx.Err() != nil:
				return context.Cause(ctx)
			default:
				refusals = append(refusals, fmt.Errorf("signer-%d: %w", rest[0], err))
				by = append(by, transport.RefusalBy(group.Signer(rest[0]), err)...)
			}
		}
		return nil
	}
}
