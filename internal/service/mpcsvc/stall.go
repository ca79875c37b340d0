package mpcsvc

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/link"
)

const (
	// startSilence is how long, at T = 2, a run that is starting may hear nothing. It
	// has measured no work yet, so twice its longest silence so far is added.
	startSilence = 800 * time.Millisecond
	// helloSilence replaces it until the first frame of a run of two, which takes no work.
	helloSilence = 250 * time.Millisecond
)

// scaled returns a wait for this group's threshold, from that for T = 2.
func (s *service) scaled(wait time.Duration) time.Duration {
	if s.env.Budget != nil {
		wait *= sharedPatience
	}
	return wait * time.Duration(s.env.Manifest.Threshold-1)
}

// stalled returns a complaint if r, which has had a job since then, is waiting for
// longer than it should. That has the host try another set, and does not end r.
func (s *service) stalled(r *run, since time.Time) *complaint {
	c := &complaint{kind: timedOut, by: s.self}
	select {
	case <-r.ready:
		party, stalled := r.protocol.Stalled(since)
		if !stalled {
			return nil
		}
		c.against, c.text = r.set[party], "it fell silent in the middle of the run"
	default:
		quietest, last, longest := r.pulse.read()
		silence := min(time.Since(since), time.Since(last))
		wait := startSilence
		if last.IsZero() && len(r.set) == 2 {
			wait = helloSilence
		}
		if silence < s.scaled(wait)+2*longest {
			return nil
		}
		if c.text = fmt.Sprintf("the run's start has stood still for %v", silence.Round(100*time.Millisecond)); len(r.set) == 2 {
			c.against = r.set[1]
		} else if quietest > 0 {
			c.against = r.set[quietest]
		}
	}
	return c
}

// A pulse is when a run's leader last heard from each follower.
type pulse struct {
	mu      sync.Mutex
	heard   []time.Time   // by party
	last    time.Time     // of them all
	longest time.Duration // between two frames
}

// read returns the follower that has been silent longest, or 0 if none has spoken,
// when any last spoke, and the longest silence that has ended.
func (p *pulse) read() (quietest int, last time.Time, longest time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.last.IsZero() {
		followers := p.heard[1:]
		quietest = 1 + slices.Index(followers, slices.MinFunc(followers, time.Time.Compare))
	}
	return quietest, p.last, p.longest
}

func (p *pulse) hear(peer int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	if !p.last.IsZero() {
		p.longest = max(p.longest, now.Sub(p.last))
	}
	p.heard[peer], p.last = now, now
}

// watch has the leader's mesh keep p up to date.
func (p *pulse) watch(mesh link.Mesh) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.heard = make([]time.Time, mesh.Size())
	for _, peer := range mesh.Peers() {
		mesh.Conns[peer] = watchedConn{mesh.Conns[peer], p, peer}
	}
}

type watchedConn struct {
	link.Conn
	pulse *pulse
	peer  int
}

func (c watchedConn) Recv(ctx context.Context) ([]byte, error) {
	defer c.pulse.hear(c.peer)
	return c.Conn.Recv(ctx)
}
