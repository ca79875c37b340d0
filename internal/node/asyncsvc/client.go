package asyncsvc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/approval"
	"github.com/quorate/quorate/internal/digest"
	"github.com/quorate/quorate/internal/fault"
	"github.com/quorate/quorate/internal/group"
	"github.com/quorate/quorate/internal/node/feed"
	"github.com/quorate/quorate/internal/request"
	"github.com/quorate/quorate/internal/review"
	"github.com/quorate/quorate/internal/rpc/asyncpb"
	"github.com/quorate/quorate/internal/rpc/commonpb"
)

const (
	// graceTime is how long the slower server is waited for once one has answered.
	graceTime = 2 * time.Second
	// readTime bounds the fetching of a message of up to approval.MaxMessage bytes.
	readTime = 5 * time.Minute
	// minPrefix is the fewest digits by which an open request may be named.
	minPrefix = 8
)

// A Client calls the two servers, for a client or for a signer. Filing needs
// both of them; for all else one will do.
type Client struct {
	manifest *group.Manifest
	servers  [2]asyncpb.AsyncClient
}

// NewClient returns a Client for the async group of m.
func NewClient(m *group.Manifest, dial func(group.Party) grpc.ClientConnInterface) *Client {
	c := &Client{manifest: m}
	for i, p := range servers {
		c.servers[i] = asyncpb.NewAsyncClient(dial(p))
	}
	return c
}

// CheckProfile refuses a group whose requests do not wait for approval.
func CheckProfile(m *group.Manifest) error {
	if m.Profile != group.ProfileAsync {
		return fault.Input(fmt.Errorf("this group's profile is %s; only in profile async do requests wait for approval", m.Profile))
	}
	return nil
}

// A State is how a request stands, by one server's account.
type State struct {
	ID string `json:"id"`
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
		ID: r.Hash().String(), Outcome: outcomeName(ending), Name: review.Text(r.Name), Deadline: r.Deadline,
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

// ask calls both servers at once, and returns the answers in their order. It
// fails only if both do.
func ask[T any](ctx context.Context, c *Client, call func(context.Context, asyncpb.AsyncClient) (T, error)) ([]T, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var results [2]T
	errs := c.both(func(i int) (err error) {
		if results[i], err = call(ctx, c.servers[i]); err == nil {
			time.AfterFunc(graceTime, cancel)
		}
		return err
	})
	var answers []T
	for i, err := range errs {
		if err == nil {
			answers = append(answers, results[i])
		}
	}
	if answers == nil {
		return nil, blame(errs)
	}
	return answers, nil
}

func (*Client) both(call func(server int) error) [2]error {
	second := make(chan error)
	go func() { second <- call(1) }()
	return [2]error{call(0), <-second}
}

// blame names the server beside each error, unless both say the same.
func blame(errs [2]error) error {
	if errs[0] != nil && errs[1] != nil && errs[0].Error() == errs[1].Error() {
		return errs[0]
	}
	for i, err := range errs {
		if err != nil {
			errs[i] = fmt.Errorf("%s: %w", servers[i], err)
		}
	}
	return errors.Join(errs[:]...)
}

// File opens a request on both servers. They keep its message for the signers,
// unless it is longer than approval.MaxMessage.
func (c *Client) File(ctx context.Context, r *request.Request, message *request.Message) error {
	return c.file(ctx, r, message, false)
}

func (c *Client) file(ctx context.Context, r *request.Request, message *request.Message, discard bool) error {
	filing, cancel := context.WithDeadline(ctx, r.Deadline)
	defer cancel()
	start := &asyncpb.FileRequest_Start{Request: r.Marshal(), DiscardMessage: discard}
	errs := c.both(func(i int) error { return fileWith(filing, c.servers[i], start, message) })
	if (errs[0] == nil) != (errs[1] == nil) {
		c.withdraw(ctx, r)
	}
	return blame(errs)
}

func fileWith(ctx context.Context, server asyncpb.AsyncClient, start *asyncpb.FileRequest_Start, message *request.Message) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := server.File(ctx)
	if err != nil {
		return err
	}
	if err = stream.Send(&asyncpb.FileRequest{Step: &asyncpb.FileRequest_Start_{Start: start}}); err == nil {
		err = feed.Send(message, func(chunk *commonpb.Chunk) error {
			return stream.Send(&asyncpb.FileRequest{Step: &asyncpb.FileRequest_Chunk{Chunk: chunk}})
		})
	}
	// Send returns a bare io.EOF when the server has answered early.
	if err != nil && err != io.EOF { //nolint:errorlint // a wrapped one is the message's own
		return err
	}
	_, err = stream.CloseAndRecv()
	return err
}

// withdraw cancels a request that nobody is going to wait for, if it can.
func (c *Client) withdraw(ctx context.Context, r *request.Request) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), graceTime)
	defer cancel()
	_ = c.Cancel(ctx, r.Hash())
}

// Cancel closes a request. One server is enough, since neither signs alone.
func (c *Client) Cancel(ctx context.Context, id digest.Digest) error {
	answers, err := ask(ctx, c, func(ctx context.Context, s asyncpb.AsyncClient) (*asyncpb.CancelResponse, error) {
		return s.Cancel(ctx, &asyncpb.CancelRequest{Id: id[:]})
	})
	for _, answer := range answers {
		if why := endingError(answer.GetStanding()); !errors.Is(why, ErrCancelled) {
			return why
		}
	}
	return err
}

// List returns the open requests, oldest first: all of them to a signer, and its
// own to a client.
func (c *Client) List(ctx context.Context) ([]digest.Digest, error) {
	answers, err := ask(ctx, c, func(ctx context.Context, s asyncpb.AsyncClient) (*asyncpb.ListResponse, error) {
		return s.List(ctx, new(asyncpb.ListRequest))
	})
	var ids []digest.Digest
	for _, answer := range answers {
		for _, raw := range atMost(answer.GetIds(), MaxOpen) {
			if id, err := parseID(raw); err == nil && !slices.Contains(ids, id) {
				ids = append(ids, id)
			}
		}
	}
	return ids, err
}

// Resolve reads an id, or the first digits of an open request's.
func (c *Client) Resolve(ctx context.Context, text string) (digest.Digest, error) {
	var id digest.Digest
	prefix := strings.ToLower(strings.TrimSpace(text))
	if id.UnmarshalText([]byte(prefix)) == nil {
		return id, nil
	}
	if len(prefix) < minPrefix || len(prefix) > 2*digest.Size || strings.Trim(prefix, "0123456789abcdef") != "" {
		return id, fault.Input(fmt.Errorf("%.80q is no request id; give its %d hexadecimal digits, or at least the first %d", text, 2*digest.Size, minPrefix))
	}
	ids, err := c.List(ctx)
	if err != nil {
		return id, err
	}
	switch ids = slices.DeleteFunc(ids, func(id digest.Digest) bool { return !strings.HasPrefix(id.String(), prefix) }); len(ids) {
	case 0:
		return id, refusef("no open request has an id that starts with %s; give the whole id of one that has ended", prefix)
	case 1:
		return ids[0], nil
	default:
		return id, fault.Input(fmt.Errorf("%d open requests have an id that starts with %s; give more of it", len(ids), prefix))
	}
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

// Deliver hands a decision to the servers. It succeeds once either has it on
// disk, since each passes on what the other lacks.
func (c *Client) Deliver(ctx context.Context, e *approval.Envelope) (*review.Progress, error) {
	answers, err := ask(ctx, c, func(ctx context.Context, s asyncpb.AsyncClient) (*asyncpb.DecideResponse, error) {
		return s.Decide(ctx, &asyncpb.DecideRequest{Id: e.Request[:], Decision: e.Decision})
	})
	if err != nil {
		return nil, err
	}
	for _, answer := range answers {
		if !answer.GetHad() {
			return progress(c.manifest, answer.GetStanding()), nil
		}
	}
	return nil, refusef("the servers have this very decision: %w", approval.ErrRepeated)
}
