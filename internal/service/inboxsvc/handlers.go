package inboxsvc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/inbox"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
	"github.com/quorate/quorate/internal/transport/rpc/inboxpb"
)

// mayName reports whether the caller may know of r: a client only of its own.
func mayName(ctx context.Context, r *request.Request) bool {
	caller := transport.PeerOf(ctx)
	return caller.Access&transport.Members != 0 || caller.Identity.Equal(r.Client)
}

// Keep implements [inboxpb.InboxServer].
func (s *Service) Keep(stream inboxpb.Inbox_KeepServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	f, err := request.ParseFiling(first.GetFiling())
	if err != nil {
		return err
	}
	if !mayName(stream.Context(), f.Request) {
		return fault.Refused(errors.New("a client may file only the requests that it has signed"))
	}
	if err := f.Verify(s.env.Manifest, time.Now()); err != nil {
		return err
	}
	ctx, cancel := context.WithDeadline(stream.Context(), f.Deadline)
	defer cancel()
	a := &arrival{Request: f.Request, id: f.Hash(), from: transport.PeerOf(ctx).Party, done: make(chan struct{})}
	s.awaitOther(ctx, a)
	if r, err := s.box.Get(a.id); err == nil {
		if ending := r.Standing(s.env.Manifest, time.Now()); ending != request.Open && ending != request.Signed {
			return ending.Err()
		}
		return stream.SendAndClose(new(inboxpb.KeepResponse))
	} else if !errors.Is(err, inbox.ErrUnknown) {
		return err
	}
	if err := s.reserve(a); err != nil {
		return err
	}
	defer s.release(a)
	if err := s.file(ctx, f, feed.Receive(f.Size, func() (*commonpb.Chunk, error) {
		next, err := stream.Recv()
		return next.GetChunk(), err
	})); err != nil {
		return err
	}
	return stream.SendAndClose(new(inboxpb.KeepResponse))
}

// file keeps a request if the policy would let this member take part in it, with
// or without its operator. A signer that needs no person says so at once.
func (s *Service) file(ctx context.Context, f *request.Filing, message io.Reader) error {
	entry := auditEntry(s.env, f.Request, filing)
	isNew, err := s.box.File(f, func(keep io.Writer) (*request.Statement, error) {
		verdict, err := s.env.Vet(ctx, &policy.Case{Request: f.Request, Filing: true}, io.TeeReader(message, keep))
		switch {
		case err != nil || s.env.Party.Role != group.RoleSigner:
			return nil, err
		case verdict.Person:
			entry.Detail = "kept for the operator to decide"
			return nil, nil
		}
		return request.Allowance.Sign(f.Request, s.env.Party.Index, s.env.Identity, "")
	})
	if err != nil || !isNew {
		return err
	}
	s.env.Log.Info("request filed", "id", f.Hash(), "deadline", f.Deadline)
	// Keeping a request permits nothing, so it stands even if this fails.
	s.report(s.env.Audit.Append(context.WithoutCancel(ctx), entry.With(audit.Allowed, entry.Detail)))
	nudge(s.wake)
	return nil
}

// Survey implements [inboxpb.InboxServer].
func (s *Service) Survey(ctx context.Context, in *inboxpb.SurveyRequest) (*inboxpb.SurveyResponse, error) {
	if p := s.peers[transport.PeerOf(ctx).Party]; p != nil && in.GetStarted() {
		s.welcome(p)
	}
	out := new(inboxpb.SurveyResponse)
	records, _ := s.box.Open() // Run reports those that cannot be read
	for _, r := range records {
		if mayName(ctx, r.Request) && r.Standing(s.env.Manifest, time.Now()) == request.Open {
			summary := summaryOf(r)
			out.Entries = append(out.Entries, &inboxpb.SurveyResponse_Entry{Id: r.Digest[:], Summary: summary[:]})
		}
	}
	return out, nil
}

// Exchange implements [inboxpb.InboxServer].
func (s *Service) Exchange(ctx context.Context, in *inboxpb.ExchangeRequest) (*inboxpb.ExchangeResponse, error) {
	id, err := filed.ParseID(in.GetId())
	if err != nil {
		return nil, err
	}
	if most := 2*group.MaxSigners + 2; len(in.GetSlots()) > most || len(in.GetStatements()) > most {
		return nil, fault.Input(fmt.Errorf("a request has at most %d statements", most))
	}
	r, err := s.box.Get(id)
	if errors.Is(err, inbox.ErrUnknown) || err == nil && !mayName(ctx, r.Request) {
		return &inboxpb.ExchangeResponse{Unknown: true}, nil
	}
	if err == nil {
		r, err = s.take(r, in.GetStatements())
	}
	if err != nil {
		return nil, err
	}
	if !s.env.Daemon {
		nudge(s.wake)
	}
	out := &inboxpb.ExchangeResponse{Slots: r.Slots(), Statements: r.Beyond(in.GetSlots()), Ending: string(r.Ending), Obstacle: s.obstacle(id)}
	if in.GetWantFiling() {
		out.Filing = r.Marshal()
	}
	return out, nil
}

// take verifies and keeps the statements that r lacks, and returns r with them.
func (s *Service) take(r *inbox.Record, statements [][]byte) (*inbox.Record, error) {
	for _, encoded := range statements {
		statement, err := request.ParseStatement(encoded)
		if err != nil {
			return nil, err
		}
		if r.Statements[statement.Slot()] != nil || r.Ending != "" && statement.Act != request.Completion {
			continue
		}
		if err := statement.Verify(s.env.Manifest, r.Request); err != nil {
			return nil, err
		}
		// Only the operator's command opens this signer's gate. An approval that comes
		// back from outside is for a request whose ending it may have forgotten.
		if statement.Act == request.Approval && group.Signer(statement.Signer) == s.env.Party {
			continue
		}
		if err := s.box.Add(r, statement); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, err
		}
		nudge(s.wake)
		if r, err = s.box.Get(r.Digest); err != nil {
			return nil, err
		}
	}
	return r, nil
}

// An arrival is a request whose message is on its way. Several callers may bring
// the same one, since any of them may be slow on purpose.
type arrival struct {
	*request.Request
	id   digest.Digest
	from group.Party
	done chan struct{}
}

// awaitOther gives a caller that is bringing the same request a while to finish.
func (s *Service) awaitOther(ctx context.Context, a *arrival) {
	s.mu.Lock()
	var done chan struct{}
	if i := slices.IndexFunc(s.arriving, func(other *arrival) bool { return other.id == a.id }); i >= 0 {
		done = s.arriving[i].done
	}
	s.mu.Unlock()
	if done != nil {
		await(ctx, done, transport.Patience/2)
	}
}

// reserve makes room for a. One client may have half of the room for messages.
func (s *Service) reserve(a *arrival) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	others := map[digest.Digest]*request.Request{}
	for _, other := range s.arriving {
		// A member brings one request at a time, and leaves to a client what that is bringing.
		if other.from == group.Client && other.id == a.id || other.from == a.from && a.from != group.Client {
			return transport.Busy("this request, or another from this member, is being filed already")
		}
		others[other.id] = other.Request
	}
	records, _ := s.box.Open() // Run reports those that cannot be read
	for _, r := range records {
		if r.Standing(s.env.Manifest, time.Now()) == request.Open {
			others[r.Digest] = r.Request
		}
	}
	delete(others, a.id)
	long, room := a.Size > filed.MaxShort, int64(filed.MaxHeld)
	if long {
		room = filed.MaxHeldLong
	}
	own, held, ownHeld := 0, a.Size, a.Size
	for _, other := range others {
		size := other.Size
		if size > filed.MaxShort != long {
			size = 0
		}
		if held += size; other.Client.Equal(a.Client) {
			own, ownHeld = own+1, ownHeld+size
		}
	}
	var limit string
	switch {
	case own >= filed.MaxOpenPerClient:
		limit = fmt.Sprintf("this client has %d open requests", own)
	case len(others) >= filed.MaxOpen:
		limit = fmt.Sprintf("there are %d open requests", len(others))
	case ownHeld > room/2:
		limit = fmt.Sprintf("the messages of this client's open requests would exceed %d MiB", room/2>>20)
	case held > room:
		limit = fmt.Sprintf("the messages of the open requests would exceed %d MiB", room>>20)
	default:
		s.arriving = append(s.arriving, a)
		return nil
	}
	// It is no refusal: this member may only be late in hearing of an ending.
	return transport.Busy("%s, which is the limit; cancel one or wait for one to end", limit)
}

func (s *Service) release(a *arrival) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.arriving = slices.DeleteFunc(s.arriving, func(other *arrival) bool { return other == a })
	close(a.done)
}
