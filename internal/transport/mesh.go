package transport

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
)

// The session names what a link is for, so a link may cross epochs.
var linkRule = Rule{Allow: Members | Guests, AnyEpoch: true}

// Mesh links this party, which is parties[self], to all the others. Each of them
// must call Mesh with the same session and the same order, within a minute. A
// session serves one mesh. The earlier party of each pair calls the later one.
//
// ctx bounds only the making of the mesh. The error joins a *link.PeerError
// for each party that could not be reached, or that never called.
func (s *Server) Mesh(ctx context.Context, d Dialer, session digest.Digest, self int, parties []Target) (link.Mesh, error) {
	for _, t := range parties {
		if t.Identity == nil {
			return link.Mesh{}, errors.New("transport: every party of a mesh must be pinned")
		}
	}
	ctx, cancel := context.WithTimeout(ctx, linkRendezvousTime)
	defer cancel()
	mesh := link.Mesh{Self: self, Conns: make([]link.Conn, len(parties))}
	errs := make([]error, len(parties))

	var wg sync.WaitGroup
	for j := self + 1; j < len(parties); j++ {
		wg.Go(func() { mesh.Conns[j], errs[j] = d.join(ctx, parties[j], session) })
	}
	wg.Wait()
	for j := 0; j < self && errors.Join(errs[self:]...) == nil; j++ {
		mesh.Conns[j], errs[j] = s.links.claim(ctx, meeting{session, parties[j].Identity.Fingerprint()})
	}
	for j, err := range errs {
		if err != nil {
			errs[j] = &link.PeerError{Peer: j, Err: err}
		}
	}
	if err := errors.Join(errs...); err != nil {
		_ = mesh.Close()
		for _, t := range parties[:self] {
			s.links.discard(meeting{session, t.Identity.Fingerprint()})
		}
		return link.Mesh{}, err
	}
	return mesh, nil
}

// A meeting names an incoming link by its session and its proven caller.
type meeting struct {
	session digest.Digest
	caller  digest.Digest
}

// A switchboard holds incoming links until this party claims them.
type switchboard struct {
	mu      sync.Mutex
	waiting map[meeting]waitingLink
	counts  map[digest.Digest]int
	claims  map[meeting]chan link.Conn
}

type waitingLink struct {
	conn   link.Conn
	expiry *time.Timer
}

func (b *switchboard) lock() {
	b.mu.Lock()
	if b.waiting == nil {
		b.waiting, b.counts, b.claims = map[meeting]waitingLink{}, map[digest.Digest]int{}, map[meeting]chan link.Conn{}
	}
}

// offer takes over conn, unless it returns an error.
func (b *switchboard) offer(m meeting, conn link.Conn) error {
	b.lock()
	defer b.mu.Unlock()
	if claim := b.claims[m]; claim != nil {
		delete(b.claims, m)
		claim <- conn
		return nil
	}
	if _, ok := b.waiting[m]; ok {
		return newCallError(codes.InvalidArgument, "a link for this session is waiting already")
	}
	if b.counts[m.caller] >= maxWaitingLinks {
		return Busy("over the limit of %d waiting links for one identity", maxWaitingLinks)
	}
	b.counts[m.caller]++
	b.waiting[m] = waitingLink{conn, time.AfterFunc(linkRendezvousTime, func() { b.discard(m) })}
	return nil
}

// take removes a waiting link, or returns nil. The caller holds the lock.
func (b *switchboard) take(m meeting) link.Conn {
	w, ok := b.waiting[m]
	if !ok {
		return nil
	}
	w.expiry.Stop()
	delete(b.waiting, m)
	if b.counts[m.caller]--; b.counts[m.caller] == 0 {
		delete(b.counts, m.caller)
	}
	return w.conn
}

func (b *switchboard) discard(m meeting) {
	b.lock()
	conn := b.take(m)
	b.mu.Unlock()
	if conn != nil {
		_ = conn.Close()
	}
}

func (b *switchboard) claim(ctx context.Context, m meeting) (link.Conn, error) {
	b.lock()
	if conn := b.take(m); conn != nil {
		b.mu.Unlock()
		return conn, nil
	}
	if b.claims[m] != nil {
		b.mu.Unlock()
		return nil, errors.New("this session is in use already")
	}
	claim := make(chan link.Conn, 1)
	b.claims[m] = claim
	b.mu.Unlock()

	select {
	case conn := <-claim:
		return conn, nil
	case <-ctx.Done():
	}
	b.lock()
	defer b.mu.Unlock()
	if len(claim) > 0 {
		return <-claim, nil
	}
	delete(b.claims, m)
	return nil, fmt.Errorf("it never called: %w", ctx.Err())
}
