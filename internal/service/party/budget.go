package party

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/transport"
)

const (
	// budgetLook is how often a run that waits for memory looks again.
	budgetLook = 20 * time.Millisecond
	// fairAfter is how long it waits before a key that holds more has to give way.
	fairAfter = 2 * time.Second
)

// A Budget is the memory for the runs of all the keys in one process.
type Budget struct {
	total int64

	mu     sync.Mutex
	claims []*Claim
	aside  map[*Host]int64
}

// NewBudget returns a Budget of so many bytes.
func NewBudget(total int64) *Budget { return &Budget{total: total, aside: map[*Host]int64{}} }

// Total returns the whole of the budget.
func (b *Budget) Total() int64 { return b.total }

// A Claim is one run's part of a Budget.
type Claim struct {
	Host *Host
	// Idle says whether no request needs the run, and when one last did.
	Idle func() (idle bool, used time.Time)
	// End has the run end soon, and release its claim.
	End func()

	bytes  int64 // the Budget's lock guards these
	ending bool
}

// SetAside gives a host bytes for as long as it runs, in place of what it had.
// All such parts together leave a quarter of the budget for runs that come and go.
func (b *Budget) SetAside(h *Host, bytes int64) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	left := b.total/4*3 + b.aside[h]
	for _, taken := range b.aside {
		left -= taken
	}
	if bytes > left {
		return fault.Refused(fmt.Errorf("it needs %d MiB for as long as it runs, and the other keys leave %d; raise --memory", bytes>>20, left>>20))
	}
	if b.aside[h] = bytes; bytes == 0 {
		delete(b.aside, h)
	}
	return nil
}

// Take gives c from least to want bytes. To make room it ends the runs that have
// been idle longest, and in time a busy one of the key that holds most.
func (b *Budget) Take(ctx context.Context, c *Claim, least, want int64, patience time.Duration) (int64, error) {
	want = max(least, min(want, b.total/4))
	for began, need := time.Now(), want; ; {
		bytes, rivals := b.try(c, need, want)
		if bytes > 0 {
			return bytes, nil
		}
		victim := longestIdle(rivals)
		if victim == nil && rivals != nil && need > least {
			need = least
			continue
		}
		if victim == nil && rivals != nil && time.Since(began) >= fairAfter {
			victim = b.greediest(c.Host, least)
		}
		if victim != nil {
			b.end(victim)
		}
		if time.Since(began) >= patience {
			return 0, transport.Busy("other keys have taken up its memory budget of %d MiB", b.total>>20)
		}
		select {
		case <-time.After(budgetLook):
		case <-ctx.Done():
			return 0, context.Cause(ctx)
		}
	}
}

// try grants at least need, or else returns the claims that could be ended. They
// are nil if those that are ending already will leave enough.
func (b *Budget) try(c *Claim, need, want int64) (bytes int64, rivals []*Claim) {
	b.mu.Lock()
	defer b.mu.Unlock()
	room, soon := b.total-b.reserved(), int64(0)
	if room >= need {
		c.bytes = min(want, room)
		b.claims = append(b.claims, c)
		return c.bytes, nil
	}
	rivals = []*Claim{}
	for _, other := range b.claims {
		if other.ending {
			soon += other.bytes
		} else {
			rivals = append(rivals, other)
		}
	}
	if room+soon >= need {
		return 0, nil
	}
	return 0, rivals
}

// longestIdle is called without the lock, since Idle takes a service's own.
func longestIdle(claims []*Claim) (longest *Claim) {
	var since time.Time
	for _, c := range claims {
		if idle, used := c.Idle(); idle && (longest == nil || used.Before(since)) {
			longest, since = c, used
		}
	}
	return longest
}

// greediest returns the latest claim of the key that holds most, if that is more
// than h would hold with more bytes.
func (b *Budget) greediest(h *Host, more int64) (victim *Claim) {
	b.mu.Lock()
	defer b.mu.Unlock()
	held := map[*Host]int64{}
	for _, c := range b.claims {
		if !c.ending {
			held[c.Host] += c.bytes
		}
	}
	for _, c := range b.claims {
		if !c.ending && held[c.Host] > held[h]+more && (victim == nil || held[c.Host] >= held[victim.Host]) {
			victim = c
		}
	}
	return victim
}

func (b *Budget) end(c *Claim) {
	b.mu.Lock()
	c.ending = true
	b.mu.Unlock()
	c.End()
}

// Release frees what c holds, if anything.
func (b *Budget) Release(c *Claim) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.claims = slices.DeleteFunc(b.claims, func(other *Claim) bool { return other == c })
}

// Reserved returns the bytes that are claimed or set aside.
func (b *Budget) Reserved() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.reserved()
}

func (b *Budget) reserved() (bytes int64) {
	for _, c := range b.claims {
		bytes += c.bytes
	}
	for _, taken := range b.aside {
		bytes += taken
	}
	return bytes
}
