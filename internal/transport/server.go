package transport

import (
	"context"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/transport/rpc/linkpb"
)

// A Refusal is the reason for which a Server turned a peer away, as metrics label it.
type Refusal string

// The refusals.
const (
	RefusedHandshake Refusal = "handshake"
	RefusedIdentity  Refusal = "identity"
	RefusedMethod    Refusal = "method"
	RefusedRole      Refusal = "role"
	RefusedEpoch     Refusal = "epoch"
	RefusedLimit     Refusal = "limit"
	RefusedSlow      Refusal = "slow"
)

// A Server answers the calls and links that reach one party.
type Server struct {
	// Lean, set before Serve, lets members send less ahead of their reader. It
	// saves memory, and suits a party whose links carry little.
	Lean bool

	directory Directory
	log       *slog.Logger
	refused   func(Refusal, error)
	routes    atomic.Pointer[Routes]
	fixed     *Routes // served in every epoch
	links     pendingLinks
	patience  time.Duration

	mu        sync.Mutex
	quotas    map[digest.Digest]*quota
	conns     map[*peerConn]struct{}
	strangers strangers
}

// NewServer returns a Server with no routes. It calls refused each time that
// it turns a peer away.
func NewServer(directory Directory, log *slog.Logger, refused func(Refusal, error)) *Server {
	s := &Server{
		directory: directory, log: log, refused: refused, patience: Patience,
		fixed:     NewRoutes(digest.Digest{}, ""),
		quotas:    map[digest.Digest]*quota{},
		conns:     map[*peerConn]struct{}{},
		strangers: strangers{quota: newQuota(strangerCallRate)},
	}
	s.fixed.Add(&linkpb.Link_ServiceDesc, linkService{pending: &s.links}, Rules{linkpb.Link_Join_FullMethodName: linkRule})
	return s
}

// Lasting returns the table of the methods that are served in every epoch, and
// between epochs. Their rules must have AnyEpoch. Fill it before serving.
func (s *Server) Lasting() *Routes { return s.fixed }

// SetRoutes replaces the table of methods. Calls under way go on. While the
// table is nil, callers are told that the party is unavailable.
func (s *Server) SetRoutes(r *Routes) { s.routes.Store(r) }

// dispatch checks one call and runs its handler. It returns a status error. id is
// nil for a stranger.
func (s *Server) dispatch(id *group.PublicIdentity, manifest digest.Digest, method string, stream grpc.ServerStream) (err error) {
	peer, rt, err := s.authorize(id, manifest, method)
	if err != nil {
		return err
	}
	q := s.quotaOf(id)
	if err := q.take(peer.Access); err != nil {
		s.refused(RefusedLimit, fmt.Errorf("%s: %w", peer.Name, err))
		return err
	}
	defer q.release()
	defer func() {
		// One bad message must not take down a party that others depend on.
		// The panic's value is left out, since it could hold anything.
		if recover() != nil {
			s.log.Error("handler panicked", "method", method, "peer", peer.Name, "stack", string(debug.Stack()))
			err = newCallError(codes.Internal, "internal error; see that party's log")
		}
	}()
	timed := &timedStream{ServerStream: stream, peer: peer, server: s, wait: s.patience, idle: rt.Idle}
	ctx := context.WithValue(stream.Context(), callKey{}, timed)
	timed.ctx = ctx
	if rt.table == s.fixed {
		return toStatus(rt.serve(timed))
	}
	if !rt.table.enter() {
		return errNoRoutes
	}
	defer rt.table.leave()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(rt.table.live, cancel)()
	timed.ctx, timed.retired = ctx, rt.table.live.Done()
	if err = rt.serve(timed); err != nil && rt.table.live.Err() != nil {
		return errNoRoutes
	}
	return toStatus(err)
}

var errNoRoutes = Unavailable("it is starting, stopping or changing epoch")

func (s *Server) authorize(id *group.PublicIdentity, manifest digest.Digest, method string) (Peer, route, error) {
	peer, known := Peer{Access: Strangers, Name: "a stranger"}, true
	if id != nil {
		peer, known = s.directory.Lookup(id)
	}
	refuse := func(why Refusal, code codes.Code, format string, args ...any) (Peer, route, error) {
		err := newCallError(code, format, args...)
		s.refused(why, fmt.Errorf("%s: %w", peer.Name, err))
		return Peer{}, route{}, err
	}
	if !known {
		peer.Name = id.String()
		return refuse(RefusedIdentity, codes.Unauthenticated, "%v", ErrUnknownToPeer)
	}
	peer.Identity = id

	table := s.fixed
	if _, ok := table.methods[method]; !ok {
		if table = s.routes.Load(); table == nil {
			return Peer{}, route{}, errNoRoutes
		}
	}
	rt, ok := table.methods[method]
	switch {
	case !ok:
		return refuse(RefusedMethod, codes.Unimplemented, "%s, does not serve %.80q: wrong profile or role", table.about, method)
	case !rt.AnyEpoch && manifest != table.manifest:
		return refuse(RefusedEpoch, codes.FailedPrecondition, "%s, holds another manifest than the caller: wrong group or epoch", table.about)
	case peer.Access&rt.Allow == 0:
		return refuse(RefusedRole, codes.PermissionDenied, "the role of %s may not call %s", peer.Name, method)
	}
	return peer, rt, nil
}

func (s *Server) quotaOf(id *group.PublicIdentity) *quota {
	if id == nil {
		return s.strangers.quota
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	q := s.quotas[id.Fingerprint()]
	if q == nil {
		q = newQuota(clientCallRate)
		s.quotas[id.Fingerprint()] = q
	}
	return q
}

// A timedStream bounds a handler's waits for messages, so that a peer cannot
// hold a call open by sending slowly.
type timedStream struct {
	grpc.ServerStream
	ctx     context.Context
	peer    Peer
	server  *Server
	wait    time.Duration // for the next message; zero means no bound
	idle    time.Duration
	retired <-chan struct{}
	err     error
}

// SetIdle replaces the Idle of a call's rule, given the handler's context. No
// receive may be under way.
func SetIdle(ctx context.Context, idle time.Duration) {
	if t, ok := ctx.Value(callKey{}).(*timedStream); ok {
		t.wait, t.idle = idle, idle
	}
}

func (t *timedStream) Context() context.Context { return t.ctx }

func (t *timedStream) RecvMsg(m any) error {
	wait := t.wait
	t.wait = t.idle
	if t.err != nil {
		return t.err
	}
	if wait == 0 && t.retired == nil {
		return t.ServerStream.RecvMsg(m)
	}
	// A receive cannot be interrupted, but it ends when the handler returns.
	done := make(chan error, 1)
	go func() { done <- t.ServerStream.RecvMsg(m) }()
	var late <-chan time.Time
	if wait > 0 {
		timer := time.NewTimer(wait)
		defer timer.Stop()
		late = timer.C
	}
	select {
	case err := <-done:
		return err
	case <-t.retired:
		t.err = errNoRoutes
		return t.err
	case <-late:
		t.err = newCallError(codes.DeadlineExceeded, "no whole message came within %v", wait)
		t.server.refused(RefusedSlow, fmt.Errorf("%s: %w", t.peer.Name, t.err))
		return t.err
	}
}
