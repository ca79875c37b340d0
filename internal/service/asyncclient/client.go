package asyncclient

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
)

// graceTime is how long the slower server is waited for once one has answered.
const graceTime = 2 * time.Second

// A Client calls the two servers, for a client or for a signer. Filing and
// cancelling need both; for all else one will do.
type Client struct {
	manifest *group.Manifest
	servers  [2]asyncpb.AsyncClient
}

// New returns a Client for the async group of m.
func New(m *group.Manifest, dial func(group.Party) grpc.ClientConnInterface) *Client {
	c := &Client{manifest: m}
	for i, p := range Servers {
		c.servers[i] = asyncpb.NewAsyncClient(dial(p))
	}
	return c
}

// CheckProfile refuses a group that has no servers.
func CheckProfile(m *group.Manifest) error {
	if m.Profile != group.ProfileAsync {
		return fault.Input(fmt.Errorf("this group's profile is %s; only in profile async do requests and decisions travel as files. "+
			"Here a signer's daemon carries them, and its operator gives approve or deny an id from quorate pending", m.Profile))
	}
	return nil
}

// ask calls both servers at once, and returns the answers in their order. It
// fails only if both do.
func ask[T any](ctx context.Context, c *Client, call func(context.Context, asyncpb.AsyncClient) (T, error)) ([]T, error) {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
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
			errs[i] = fmt.Errorf("%s: %w", Servers[i], err)
		}
	}
	return errors.Join(errs[:]...)
}

// File opens a request on both servers. They keep its message for the signers,
// unless it is a long one that they have no room for.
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
	if by := append(transport.RefusalBy(Servers[0], errs[0]), transport.RefusalBy(Servers[1], errs[1])...); by != nil {
		return fault.Denied(blame(errs), by...)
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

// ErrHalfCancelled reports a cancellation that only one server has confirmed.
// That stops the request only if this server is honest.
var ErrHalfCancelled = errors.New("only one server has confirmed the cancellation; it will tell the other, but cancel again later to be sure")

// Cancel closes a request on both servers.
func (c *Client) Cancel(ctx context.Context, id digest.Digest) error {
	answers, err := ask(ctx, c, func(ctx context.Context, s asyncpb.AsyncClient) (*asyncpb.CancelResponse, error) {
		return s.Cancel(ctx, &asyncpb.CancelRequest{Id: id[:]})
	})
	for _, answer := range answers {
		if why := EndingError(answer.GetStanding()); !errors.Is(why, request.ErrCancelled) {
			return why
		}
	}
	if len(answers) == 1 {
		return fault.Refused(ErrHalfCancelled)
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
		for _, raw := range atMost(answer.GetIds(), filed.MaxOpen) {
			if id, err := filed.ParseID(raw); err == nil && !slices.Contains(ids, id) {
				ids = append(ids, id)
			}
		}
	}
	return ids, err
}

// Deliver hands a decision to the servers. It succeeds once either has it on
// disk, since each passes on what the other lacks.
func (c *Client) Deliver(ctx context.Context, e *async.Envelope) (*review.Progress, error) {
	answers, err := ask(ctx, c, func(ctx context.Context, s asyncpb.AsyncClient) (*asyncpb.DecideResponse, error) {
		return s.Decide(ctx, &asyncpb.DecideRequest{Id: e.Request[:], Decision: e.Decision, Statement: e.Statement})
	})
	if err != nil {
		return nil, err
	}
	for _, answer := range answers {
		if !answer.GetHad() {
			return ProgressOf(c.manifest, answer.GetStanding()), nil
		}
	}
	return nil, refusef("the servers have this very decision: %w", async.ErrRepeated)
}
