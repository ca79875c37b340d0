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

// A meeting names an incoming link by its session and its proven caller.
type meeting struct {
	session digest.Digest
	caller  digest.Digest
}

// pendingLinks holds incoming links until this party claims them.
type pendingLinks struct {
	mu      sync.Mutex
	waiting map[meeting]waitingLink
	counts  map[digest.Digest]int
	claims  map[meeting]chan link.Conn
}

type waitingLink struct {
	conn   link.Conn
	expiry *time.Timer
}

func (p *pendingLinks) lock() {
	p.mu.Lock()
	if p.waiting == nil {
		p.waiting, p.counts, p.claims = map[meeting]waitingLink{}, map[digest.Digest]int{}, map[meeting]chan link.Conn{}
	}
}

// offer takes over conn, unless it returns an error.
func (p *pendingLinks) offer(m meeting, conn link.Conn) error {
	p.lock()
	defer p.mu.Unlock()
	if claim := p.claims[m]; claim != nil {
		delete(p.claims, m)
		claim <- conn
		return nil
	}
	if _, ok := p.waiting[m]; ok {
		return newCallError(codes.InvalidArgument, "a link for this session is waiting already")
	}
	if p.counts[m.caller] >= maxWaitingLinks {
		return Busy("over the limit of %d waiting links for one identity", maxWaitingLinks)
	}
	p.counts[m.caller]++
	p.waiting[m] = waitingLink{conn, time.AfterFunc(linkRendezvousTime, func() { p.discard(m) })}
	return nil
}

// take removes a waiting link, or returns nil. The caller holds the lock.
func (p *pendingLinks) take(m meeting) link.Conn {
	w, ok := p.waiting[m]
	if !ok {
		return nil
	}
	w.expiry.Stop()
	delete(p.waiting, m)
	if p.counts[m.caller]--; p.counts[m.caller] == 0 {
		delete(p.counts, m.caller)
	}
	return w.conn
}

func (p *pendingLinks) discard(m meeting) {
	p.lock()
	conn := p.take(m)
	p.mu.Unlock()
	if conn != nil {
		_ = conn.Close()
	}
}

func (p *pendingLinks) claim(ctx context.Context, m meeting) (link.Conn, error) {
	p.lock()
	if conn := p.take(m); conn != nil {
		p.mu.Unlock()
		return conn, nil
	}
	if p.claims[m] != nil {
		p.mu.Unlock()
		return nil, errors.New("this session is in use already")
	}
	claim := make(chan link.Conn, 1)
	p.claims[m] = claim
	p.mu.Unlock()

	select {
	case conn := <-claim:
		return conn, nil
	case <-ctx.Done():
	}
	p.lock()
	defer p.mu.Unlock()
	if len(claim) > 0 {
		return <-claim, nil
	}
	delete(p.claims, m)
	return nil, fmt.Errorf("it never called: %w", ctx.Err())
}
