package asyncsvc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/receiptsvc"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
)

var errUnknown = fault.Refused(errors.New("no such request; check the id"))

// File implements [asyncpb.AsyncServer].
func (s *server) File(stream asyncpb.Async_FileServer) error {
	ctx := stream.Context()
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	r, err := request.Parse(first.GetStart().GetRequest())
	if err != nil {
		return err
	}
	if !mayName(ctx, r) {
		return refusef("a client may file only the requests that it has signed")
	}
	d, err := s.newOpenRequest(r)
	if err != nil {
		return err
	}
	d.hasMessage = !r.External && !first.GetStart().GetDiscardMessage()

	if filed, err := s.reserve(d); err != nil {
		return err
	} else if filed != nil {
		d = filed
	} else if err := s.admit(ctx, d, feed.Receive(r.Size, func() (*commonpb.Chunk, error) {
		next, err := stream.Recv()
		return next.GetChunk(), err
	})); err != nil {
		return err
	}
	// Whichever server is the later pairs both, so the request is ready for the
	// signers when the client has both answers. If this fails, tend tries again.
	_ = s.sync(ctx, d)
	return stream.SendAndClose(new(asyncpb.FileResponse))
}

// reserve makes room for d, or returns the same request if it is filed already.
func (s *server) reserve(d *openRequest) (*openRequest, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if filed := s.requests[d.id]; filed != nil && !hasEnded(filed) {
		return filed, nil
	} else if filed != nil {
		return nil, asyncclient.EndingError(filed.final)
	}
	if closed, err := s.store.closed(d.id); err == nil {
		return nil, asyncclient.EndingError(closed.GetStanding())
	} else if !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}

	others := maps.Clone(s.arriving)
	maps.Copy(others, s.requests)
	maps.DeleteFunc(others, func(_ digest.Digest, other *openRequest) bool { return hasEnded(other) })
	own, room := 0, int64(filed.MaxHeld)
	if asyncclient.IsLong(d.request) {
		room = filed.MaxHeldLong
	}
	ownRoom := room / 2
	for _, other := range others {
		var size int64
		if other.hasMessage && asyncclient.IsLong(other.request) == asyncclient.IsLong(d.request) {
			size = other.request.Size
		}
		if room -= size; other.request.Client.Equal(d.request.Client) {
			own, ownRoom = own+1, ownRoom-size
		}
	}
	const next = "cancel one or wait for one to end"
	switch {
	case others[d.id] != nil:
		return nil, transport.Busy("this request is being filed already")
	case own >= filed.MaxOpenPerClient:
		return nil, refusef("this client has %d open requests, which is the limit; %s", own, next)
	case len(others) >= filed.MaxOpen:
		return nil, refusef("there are %d open requests, which is the limit; %s", len(others), next)
	case !d.hasMessage || d.request.Size <= min(room, ownRoom):
	case asyncclient.IsLong(d.request):
		d.hasMessage = false // Its signers bring their own copies.
	case d.request.Size > ownRoom:
		return nil, refusef("the messages of this client's open requests would exceed %d MiB, which is the limit; %s", filed.MaxHeld/2>>20, next)
	default:
		return nil, refusef("the messages of the open requests would exceed %d MiB, which is the limit; %s", filed.MaxHeld>>20, next)
	}
	s.arriving[d.id] = d
	return nil, nil
}

// admit reads the message of a reserved request, and files it or forgets it.
func (s *server) admit(ctx context.Context, d *openRequest, message io.Reader) error {
	err := s.checkAndStore(ctx, d, message)
	if err != nil {
		if d.key != nil {
			d.key.Wipe()
		}
		err = errors.Join(err, s.store.erase(d.id))
	}
	s.mu.Lock()
	delete(s.arriving, d.id)
	if err == nil {
		s.requests[d.id] = d
	}
	s.mu.Unlock()
	if err == nil {
		s.env.Log.Info("request filed", "id", d.id, "deadline", d.request.Deadline)
		s.filed <- d
	}
	return err
}

// checkAndStore is step 2, as far as this server's own offer.
func (s *server) checkAndStore(ctx context.Context, d *openRequest, message io.Reader) (err error) {
	var refusal error
	check := func(keep io.Writer) error {
		_, refusal = s.env.Admit(ctx, d.request, io.TeeReader(message, keep))
		return refusal
	}
	if !d.hasMessage {
		err = check(io.Discard)
	} else if err = s.store.putMessage(d.id, check); refusal != nil {
		err = refusal
	}
	if err != nil {
		return err
	}
	if d.key, err = async.NewKey(d.subject, s.env.Party.Index, s.env.Identity); err != nil {
		return err
	}
	d.offers[d.self] = d.key.Offer()
	return s.store.putRequest(d.request, d.key)
}

// mayName reports whether the caller may know of r: a client only of its own.
func mayName(ctx context.Context, r *request.Request) bool {
	peer := transport.PeerOf(ctx)
	return peer.Access&(transport.Signers|transport.Servers) != 0 || peer.Identity.Equal(r.Client)
}

// find returns a request that is in memory, or else the record of its ending.
func (s *server) find(ctx context.Context, rawID []byte) (*openRequest, *asyncpb.Closed, error) {
	id, err := filed.ParseID(rawID)
	if err != nil {
		return nil, nil, err
	}
	if d := s.lookup(id); d != nil {
		if !mayName(ctx, d.request) {
			return nil, nil, errUnknown
		}
		return d, nil, nil
	}
	closed, err := s.store.closed(id)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil, errUnknown
	} else if err != nil {
		return nil, nil, err
	}
	if r, err := request.Parse(closed.GetRequest()); err != nil || !mayName(ctx, r) {
		return nil, nil, errUnknown
	}
	return nil, closed, nil
}

// findOpen is find for a call that an ended request refuses.
func (s *server) findOpen(ctx context.Context, rawID []byte) (*openRequest, error) {
	d, closed, err := s.find(ctx, rawID)
	switch {
	case closed != nil:
		return nil, asyncclient.EndingError(closed.GetStanding())
	case d != nil && hasEnded(d):
		return nil, asyncclient.EndingError(d.final)
	}
	return d, err
}

// List implements [asyncpb.AsyncServer].
func (s *server) List(ctx context.Context, in *asyncpb.ListRequest) (*asyncpb.ListResponse, error) {
	news := func() changeSignal {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.news
	}
	seen := news()
	seen.await(ctx, in.GetSeenVersion())
	out := &asyncpb.ListResponse{Version: news().version}
	for _, d := range s.open() {
		d.mu.Lock()
		if d.call != nil && mayName(ctx, d.request) {
			out.Ids = append(out.Ids, d.id[:])
		}
		d.mu.Unlock()
	}
	return out, nil
}

// Get implements [asyncpb.AsyncServer].
func (s *server) Get(ctx context.Context, in *asyncpb.GetRequest) (*asyncpb.GetResponse, error) {
	d, closed, err := s.find(ctx, in.GetId())
	if err != nil {
		return nil, err
	}
	if closed != nil {
		return &asyncpb.GetResponse{Papers: &asyncpb.Papers{Request: closed.GetRequest()}, Standing: closed.GetStanding()}, nil
	}
	d.mu.Lock()
	seen := d.news
	d.mu.Unlock()
	seen.await(ctx, in.GetSeenVersion())

	d.mu.Lock()
	defer d.mu.Unlock()
	out := &asyncpb.GetResponse{Version: d.news.version, Standing: d.standing()}
	if d.final == nil && !out.GetStanding().GetNeedsApproval() {
		_, problem := s.runs.state()
		out.Standing.Obstacle = asyncclient.Clip(problem)
	}
	if d.final == nil {
		s.name(out.Standing)
	}
	if !in.GetStandingOnly() {
		out.Papers = &asyncpb.Papers{Request: d.request.Marshal(), HasMessage: d.hasMessage}
		if d.call != nil && d.final == nil {
			out.Papers.Offers = [][]byte{d.offers[0], d.offers[1]}
		}
	}
	return out, nil
}

// name adds what the signers that have answered call themselves.
func (s *server) name(standing *asyncpb.Standing) {
	standing.Names = map[uint32]string{}
	for i, name := range asyncclient.ProgressOf(s.env.Manifest, standing).Named(s.heads.Name).Names {
		standing.Names[uint32(i)] = string(name)
	}
}

// Read implements [asyncpb.AsyncServer].
func (s *server) Read(in *asyncpb.ReadRequest, stream asyncpb.Async_ReadServer) error {
	d, err := s.findOpen(stream.Context(), in.GetId())
	if err != nil {
		return err
	}
	if !d.hasMessage {
		return refusef("the message of this request is not kept")
	}
	message, err := s.store.openMessage(d.id)
	if err != nil {
		s.env.Log.Error("cannot read a stored message", "id", d.id, "error", err)
		return errors.New("it cannot read its copy of the message")
	}
	return errors.Join(feed.Send(message, stream.Send), message.Close())
}

// Decide implements [asyncpb.AsyncServer].
func (s *server) Decide(ctx context.Context, in *asyncpb.DecideRequest) (*asyncpb.DecideResponse, error) {
	d, err := s.findOpen(ctx, in.GetId())
	if err != nil {
		return nil, err
	}
	// It is stored first, so that it is there by the time of the signature.
	if statement := in.GetStatement(); len(statement) > 0 && s.env.Daemon {
		if err := receiptsvc.Hold(s.env, d.request, statement); err != nil {
			s.env.Log.Warn("cannot keep a statement", "id", d.id, "error", err)
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	decision, err := d.verify(in.GetDecision())
	if err != nil {
		s.metrics.decisions.WithLabelValues("refused").Inc()
		return nil, err
	}
	if d.held[decision.Hash] {
		return &asyncpb.DecideResponse{Standing: d.standing(), Had: true}, nil
	}
	if err = d.room(decision); d.answered(decision.Signer) {
		err = async.ErrRepeated
	}
	if err != nil {
		s.metrics.decisions.WithLabelValues("refused").Inc()
		return nil, refusef("the decision of signer-%d is refused: %w", decision.Signer, err)
	}
	if err := s.take(d, decision); err != nil {
		return nil, err
	}
	d.endIfHopeless()
	nudge(d.wake)
	return &asyncpb.DecideResponse{Standing: d.standing()}, nil
}

// take is d.take, with a record in the log.
func (s *server) take(d *openRequest, decision *async.Decision) error {
	if err := d.take(decision); err != nil {
		s.env.Log.Error("cannot store a decision", "id", d.id, "error", err)
		return fmt.Errorf("it cannot store the decision: %w", err)
	}
	kind := "denial"
	if decision.Approves {
		kind = "approval"
	}
	s.env.Log.Info(kind+" received", "id", d.id, "signer", decision.Signer)
	s.metrics.decisions.WithLabelValues(kind).Inc()
	return nil
}

// Cancel implements [asyncpb.AsyncServer]. It returns once the one-time key is erased.
func (s *server) Cancel(ctx context.Context, in *asyncpb.CancelRequest) (*asyncpb.CancelResponse, error) {
	d, closed, err := s.find(ctx, in.GetId())
	if err != nil {
		return nil, err
	}
	if closed != nil {
		return &asyncpb.CancelResponse{Standing: closed.GetStanding()}, nil
	}
	d.finish(&asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_CANCELLED})
	select {
	case <-d.erased:
		return &asyncpb.CancelResponse{Standing: d.final}, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
