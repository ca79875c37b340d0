package asyncclient

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
)

// A report is how a request stands, by one server's word.
type report struct {
	*filed.State
	needsApproval bool
}

func (c *Client) report(r *request.Request, standing *asyncpb.Standing) (*report, error) {
	ending := standing.GetEnding()
	s := filed.NewState(r, request.Outcome(OutcomeName(ending)), ProgressOf(c.manifest, standing))
	if s.Detail = review.Text(Clip(ending.GetDetail())); ending != nil && s.Outcome.Err() == nil {
		s.Outcome = request.Failed
	}
	if s.Outcome == request.Signed {
		if err := c.manifest.Key.VerifyMu(&r.Mu, ending.GetSignature()); err != nil {
			return nil, refusef("it sent a signature that does not verify: %w", err)
		}
		s.Signature, s.Signers = ending.GetSignature(), ConvertSigners[int](atMost(ending.GetSigners(), c.manifest.Threshold))
	}
	return &report{s, standing.GetNeedsApproval()}, nil
}

// A serverReply is one server's answer about a request, which is the one asked for.
type serverReply struct {
	*report
	papers *asyncpb.Papers
	server asyncpb.AsyncClient
}

// replies puts the furthest on first.
func (c *Client) replies(ctx context.Context, id digest.Digest) ([]serverReply, error) {
	replies, err := ask(ctx, c, func(ctx context.Context, s asyncpb.AsyncClient) (serverReply, error) {
		answer, err := s.Get(ctx, &asyncpb.GetRequest{Id: id[:]})
		if err != nil {
			return serverReply{}, err
		}
		r, err := request.Parse(answer.GetPapers().GetRequest())
		if err != nil || r.Hash() != id {
			return serverReply{}, refusef("it sent another request than the one asked for")
		}
		state, err := c.report(r, answer.GetStanding())
		return serverReply{state, answer.GetPapers(), s}, err
	})
	slices.SortStableFunc(replies, func(x, y serverReply) int { return y.rank() - x.rank() })
	return replies, err
}

// rank orders the states of one request.
func (s *report) rank() int {
	const ended = 1 << 20
	switch p := s.Progress; {
	case s.Signature != nil:
		return 2 * ended
	case s.Outcome != request.Open:
		return ended
	default:
		return len(p.Approved) + len(p.Denied) + len(p.SetAside) + min(p.FailedSets, async.MaxLoads)
	}
}

// State returns how a request stands.
func (c *Client) State(ctx context.Context, id digest.Digest) (*filed.State, error) {
	replies, err := c.replies(ctx, id)
	if err != nil {
		return nil, err
	}
	return replies[0].State, nil
}

// Papers fetches an open request, from the first server whose copy passes every
// check. If the message is wanted and kept, they hold it or, for a long one, its
// Stream.
func (c *Client) Papers(ctx context.Context, id digest.Digest, withMessage bool) (*async.Papers, *filed.State, error) {
	replies, err := c.replies(ctx, id)
	if err != nil {
		return nil, nil, err
	}
	state := replies[0].State
	if state.Outcome != request.Open {
		return nil, state, state.Ending()
	}
	var papers *async.Papers
	for _, a := range replies {
		if papers, err = c.papersOf(a); err == nil {
			break
		}
	}
	if err != nil {
		return nil, state, err
	}
	r := papers.Request
	keepers := slices.DeleteFunc(replies, func(a serverReply) bool { return !a.papers.GetHasMessage() })
	if !withMessage || r.External || len(keepers) == 0 {
		return papers, state, nil
	}
	stream := func(ctx context.Context, use func(io.Reader) error) error { return readAny(ctx, keepers, use) }
	if IsLong(r) {
		papers.Stream = stream
		return papers, state, nil
	}
	kept := bytes.NewBuffer(make([]byte, 0, r.Size))
	if err := stream(ctx, func(message io.Reader) error {
		kept.Reset()
		return r.CheckMessage(c.manifest, io.TeeReader(message, kept))
	}); err != nil {
		return nil, state, err
	}
	papers.Message = kept.Bytes()
	return papers, state, nil
}

func (c *Client) papersOf(a serverReply) (*async.Papers, error) {
	if len(a.papers.GetOffers()) != len(Servers) {
		return nil, ErrUnpaired
	}
	papers := &async.Papers{Request: a.Request, Offers: [2][]byte(a.papers.GetOffers())}
	_, err := papers.Verify(c.manifest)
	return papers, err
}

// ErrNoCopy reports that neither server had a good copy of a message.
var ErrNoCopy = errors.New("no server has sent the message of this request")

// readAny gives use each server's copy of a message in turn, until one has come
// whole and use has not found it to be another.
func readAny(ctx context.Context, keepers []serverReply, use func(io.Reader) error) error {
	errs := []error{ErrNoCopy}
	for _, a := range keepers {
		broken, err := a.read(ctx, use)
		if ctx.Err() != nil || !broken && !errors.Is(err, request.ErrOtherMessage) {
			return err
		}
		errs = append(errs, err)
	}
	return fault.Refused(errors.Join(errs...))
}

// read gives use this server's copy. broken says that the copy failed to arrive.
func (a serverReply) read(ctx context.Context, use func(io.Reader) error) (broken bool, err error) {
	ctx, cancel := context.WithDeadline(ctx, a.Deadline)
	defer cancel()
	id := a.Request.Hash()
	stalled := time.AfterFunc(CallTimeout, cancel)
	stream, err := a.server.Read(ctx, &asyncpb.ReadRequest{Id: id[:]})
	if stalled.Stop(); err != nil {
		return true, err
	}
	message := &watchedReader{r: feed.Receive(a.Request.Size, func() (*commonpb.Chunk, error) {
		stalled.Reset(CallTimeout)
		defer stalled.Stop()
		return stream.Recv()
	})}
	err = use(message)
	return message.failed, err
}

// A watchedReader remembers whether r has failed.
type watchedReader struct {
	r      io.Reader
	failed bool
}

func (w *watchedReader) Read(p []byte) (int, error) {
	n, err := w.r.Read(p)
	w.failed = w.failed || err != nil && !errors.Is(err, io.EOF)
	return n, err
}
