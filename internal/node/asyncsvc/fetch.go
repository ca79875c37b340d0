package asyncsvc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/quorate/quorate/internal/approval"
	"github.com/quorate/quorate/internal/digest"
	"github.com/quorate/quorate/internal/fault"
	"github.com/quorate/quorate/internal/node/feed"
	"github.com/quorate/quorate/internal/request"
	"github.com/quorate/quorate/internal/review"
	"github.com/quorate/quorate/internal/rpc/asyncpb"
)

// A State is how a request stands, by one server's account.
type State struct {
	ID string `json:"id"`
	// AuditName is what the parties' audit logs call the request.
	AuditName string `json:"audit_name"`
	// Outcome is open, signed, cancelled, expired, denied or failed.
	Outcome  string           `json:"state"`
	Name     review.Text      `json:"name"`
	Deadline time.Time        `json:"deadline"`
	Progress *review.Progress `json:"progress"`
	// Detail says why the outcome is failed.
	Detail review.Text `json:"detail,omitempty"`
	// Signature has been verified against the request. Signers made it.
	Signature []byte `json:"-"`
	Signers   []int  `json:"signers,omitempty"`

	request  *request.Request
	standing *asyncpb.Standing
}

// Err says why a request ended without a signature. It is nil for any other.
func (s *State) Err() error {
	if s.standing.GetEnding() == nil || s.Signature != nil {
		return nil
	}
	return fmt.Errorf("%w; it had %s", endingError(s.standing), s.Progress)
}

func (c *Client) state(r *request.Request, standing *asyncpb.Standing) (*State, error) {
	ending := standing.GetEnding()
	s := &State{
		ID: r.Hash().String(), AuditName: r.ID.String(), Outcome: outcomeName(ending), Name: review.Text(r.Name), Deadline: r.Deadline,
		Progress: progress(c.manifest, standing), Detail: review.Text(clip(ending.GetDetail())), request: r, standing: standing,
	}
	if ending.GetOutcome() == asyncpb.Ending_OUTCOME_SIGNED {
		if err := c.manifest.Key.VerifyMu(&r.Mu, ending.GetSignature()); err != nil {
			return nil, refusef("it sent a signature that does not verify: %w", err)
		}
		s.Signature, s.Signers = ending.GetSignature(), convert[int](atMost(ending.GetSigners(), c.manifest.Threshold))
	}
	return s, nil
}

// An account is one server's answer about a request, which is the one asked for.
type account struct {
	*State
	papers *asyncpb.Papers
	server asyncpb.AsyncClient
}

// accounts puts the furthest on first.
func (c *Client) accounts(ctx context.Context, id digest.Digest) ([]account, error) {
	accounts, err := ask(ctx, c, func(ctx context.Context, s asyncpb.AsyncClient) (account, error) {
		answer, err := s.Get(ctx, &asyncpb.GetRequest{Id: id[:]})
		if err != nil {
			return account{}, err
		}
		r, err := request.Parse(answer.GetPapers().GetRequest())
		if err != nil || r.Hash() != id {
			return account{}, refusef("it sent another request than the one asked for")
		}
		state, err := c.state(r, answer.GetStanding())
		return account{state, answer.GetPapers(), s}, err
	})
	slices.SortStableFunc(accounts, func(x, y account) int { return y.rank() - x.rank() })
	return accounts, err
}

// rank orders the states of one request.
func (s *State) rank() int {
	const ended = 1 << 20
	switch p := s.Progress; {
	case s.Signature != nil:
		return 2 * ended
	case s.standing.GetEnding() != nil:
		return ended
	default:
		return len(p.Approved) + len(p.Denied) + len(p.SetAside) + min(p.FailedSets, approval.MaxLoads)
	}
}

// State returns how a request stands.
func (c *Client) State(ctx context.Context, id digest.Digest) (*State, error) {
	accounts, err := c.accounts(ctx, id)
	if err != nil {
		return nil, err
	}
	return accounts[0].State, nil
}

// States returns how each open request stands.
func (c *Client) States(ctx context.Context) ([]*State, error) {
	return eachOpen(ctx, c, c.State)
}

// eachOpen calls get for the open requests, several at a time. It leaves out one
// that is refused, as one that has just ended or is forged would be.
func eachOpen[T any](ctx context.Context, c *Client, get func(context.Context, digest.Digest) (*T, error)) ([]*T, error) {
	ids, err := c.List(ctx)
	if err != nil {
		return nil, err
	}
	results := make([]*T, len(ids))
	var getting errgroup.Group
	getting.SetLimit(MaxOpenPerClient)
	for i, id := range ids {
		getting.Go(func() (err error) {
			if results[i], err = get(ctx, id); errors.Is(err, fault.ErrRefused) {
				return nil
			}
			return err
		})
	}
	if err := getting.Wait(); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(results, func(r *T) bool { return r == nil }), nil
}

// Papers fetches an open request, with its message if that is wanted and kept.
// They are of the first server whose copy passes every check.
func (c *Client) Papers(ctx context.Context, id digest.Digest, withMessage bool) (*approval.Papers, *State, error) {
	accounts, err := c.accounts(ctx, id)
	if err != nil {
		return nil, nil, err
	}
	state := accounts[0].State
	if state.standing.GetEnding() != nil {
		return nil, state, endingError(state.standing)
	}
	var found *approval.Papers
	for _, a := range accounts {
		var papers *approval.Papers
		if papers, err = c.papersOf(ctx, a, withMessage); err != nil {
			continue
		}
		if found = papers; !withMessage || papers.Message != nil {
			break
		}
	}
	if found == nil {
		return nil, state, err
	}
	return found, state, nil
}

func (c *Client) papersOf(ctx context.Context, a account, withMessage bool) (*approval.Papers, error) {
	if len(a.papers.GetOffers()) != len(servers) {
		return nil, errUnpaired
	}
	r := a.request
	papers := &approval.Papers{Request: r, Offers: [2][]byte(a.papers.GetOffers())}
	if _, err := papers.Verify(c.manifest); err != nil {
		return nil, err
	}
	if !withMessage || !a.papers.GetHasMessage() || r.External || r.Size > approval.MaxMessage {
		return papers, nil
	}
	ctx, cancel := context.WithTimeout(ctx, readTime)
	defer cancel()
	id := r.Hash()
	stream, err := a.server.Read(ctx, &asyncpb.ReadRequest{Id: id[:]})
	if err != nil {
		return nil, err
	}
	papers.Message = make([]byte, r.Size)
	if _, err := io.ReadFull(feed.Receive(r.Size, stream.Recv), papers.Message); err != nil {
		return nil, fault.Refused(fmt.Errorf("cannot fetch the message: %w", err))
	}
	return papers, r.CheckMessage(c.manifest, bytes.NewReader(papers.Message))
}
