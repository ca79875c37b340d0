package coordinator

import (
	"sync"

	"github.com/quorate/quorate/internal/base/digest"
)

// maxAhead is how many ended sessions a commitment made ahead outlives.
const maxAhead = 256

// A pool holds the r_i of commitments that round 2 has not used yet. It exists
// in memory only, and gives each out once.
type pool struct {
	mu    sync.Mutex
	seeds map[digest.Digest]*nonceSeed

	// spare is a ring of the commitments that ended sessions left behind. Only
	// these are ever evicted, so a signer never disowns one of a live session.
	spare [maxAhead]digest.Digest
	next  int
}

func (p *pool) put(com digest.Digest, r *nonceSeed) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.seeds == nil {
		p.seeds = map[digest.Digest]*nonceSeed{}
	}
	p.seeds[com] = r
}

// take removes a commitment's seed and returns it, or returns nil.
func (p *pool) take(com digest.Digest) *nonceSeed {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.seeds[com]
	delete(p.seeds, com)
	return r
}

func (p *pool) discard(com digest.Digest) {
	if r := p.take(com); r != nil {
		clear(r[:])
	}
}

// release leaves a commitment for a later session, in place of the oldest such.
func (p *pool) release(com digest.Digest) {
	p.mu.Lock()
	oldest := p.spare[p.next]
	p.spare[p.next], p.next = com, (p.next+1)%maxAhead
	p.mu.Unlock()
	p.discard(oldest)
}

func (p *pool) wipe() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, r := range p.seeds {
		clear(r[:])
	}
	p.seeds = nil
}
