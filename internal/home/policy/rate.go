package policy

import (
	"time"

	"golang.org/x/time/rate"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/request"
)

// maxCounted is how many of one client's open requests a bucket remembers.
const maxCounted = 1 << 16

// A bucket holds one period's requests of a client. Each draws on it once, since
// any member that has seen a request can offer it again until its deadline.
type bucket struct {
	rate      Rate
	tokens    *rate.Limiter
	deadlines map[digest.Digest]time.Time // of the requests that have drawn
	order     []digest.Digest             // of the same, oldest first
}

func newBucket(r Rate) *bucket {
	return &bucket{
		rate: r, tokens: rate.NewLimiter(rate.Limit(float64(r.count)/r.period.Seconds()), r.count),
		deadlines: map[digest.Digest]time.Time{},
	}
}

func (b *bucket) draw(name digest.Digest, deadline time.Time) bool {
	now := time.Now()
	if now.Before(b.deadlines[name]) {
		return true
	}
	if !b.tokens.Allow() {
		return false
	}
	for len(b.order) >= maxCounted || len(b.order) > 0 && !now.Before(b.deadlines[b.order[0]]) {
		delete(b.deadlines, b.order[0])
		b.order = b.order[1:]
	}
	b.deadlines[name], b.order = deadline, append(b.order, name)
	return true
}

// withinRate counts r against its client's rate. Buckets outlive a reload unless
// their rate changes.
func (e *Engine) withinRate(c *Client, r *request.Request) bool {
	if c.Rate == (Rate{}) {
		return true
	}
	// A client renews a request when it learns that people must approve it.
	timeless := *r
	timeless.Created, timeless.Deadline = time.Time{}, time.Time{}
	name := timeless.Hash()
	e.mu.Lock()
	defer e.mu.Unlock()
	b := e.buckets[c.Fingerprint]
	if b == nil || b.rate != c.Rate {
		b = newBucket(c.Rate)
		e.buckets[c.Fingerprint] = b
	}
	return b.draw(name, r.Deadline)
}
