package mpcsvc

import (
	"context"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

const (
	// memoryPatience is how long a new run waits for busy ones to make room. It is
	// less than its peers wait for it.
	memoryPatience = mpcsign.DefaultTimeout * 2 / 3
	// slowStart is how long a run may take to start before it has to make room for
	// another set's. Otherwise a peer could hold memory by sending slowly.
	slowStart = memoryPatience * 3 / 4
	// headroom is memory for this many more attempts, so that a run can prepare
	// several at once where flights are slow.
	headroom = 24
	// maxRunsOfSet bounds the runs that a peer leads with one set, since each has
	// links that it can fill. It needs one, a spare, and one that is ending.
	maxRunsOfSet = 3
	// sharedPatience stretches the waits for a peer in a process of many keys. A peer
	// is then more often busy than gone, and the pairwise engine would add to its load.
	sharedPatience = 10
)

// reserve gives r its part of the budget, for a pool of up to that many
// attempts. It ends unused runs to make room.
func (t *runTable) reserve(r *run, attempts int) (int64, error) {
	least, want := engineOf(t.manifest, r.set).memory(t.manifest, attempts)
	want = min(want, t.allowance())
	for began := time.Now(); ; {
		memory, changed := t.tryReserve(r, least, want)
		if memory > 0 {
			return t.share(r, least, memory, memoryPatience-time.Since(began))
		}
		if r.spare || time.Since(began) > memoryPatience {
			return 0, transport.Busy("other runs have taken up its memory budget of %d MiB", t.budget>>20)
		}
		select {
		case <-changed:
		case <-time.After(time.Second):
		case <-r.ctx.Done():
			return 0, context.Cause(r.ctx)
		}
	}
}

// share draws r's part from the budget of the process too, if there is one, with
// what its links may hold.
func (t *runTable) share(r *run, least, want int64, patience time.Duration) (int64, error) {
	if t.host == nil {
		return want, nil
	}
	r.claim = party.Claim{Host: t.host, End: func() { r.end(errRetired) }, Idle: func() (bool, time.Time) {
		t.mu.Lock()
		defer t.mu.Unlock()
		return r.users == 0, r.used
	}}
	links := int64(len(r.set)-1) * transport.RunLinkMemory
	memory, err := t.host.Budget.Take(r.ctx, &r.claim, least+links, want+links, patience)
	if err != nil {
		return 0, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	r.memory = memory - links
	return r.memory, nil
}

// allowance is the most that one run may take, or all those that one peer leads.
// It leaves room for a pairwise run without that peer.
func (t *runTable) allowance() int64 { return max(t.least, t.budget-t.least) }

func (t *runTable) tryReserve(r *run, least, want int64) (memory int64, changed <-chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	rivals := slices.DeleteFunc(slices.Clone(t.runs), func(other *run) bool { return other.memory == 0 })
	room := t.budget - reservedBy(rivals)
	if !r.led {
		siblings := slices.DeleteFunc(slices.Clone(rivals), func(other *run) bool { return other.set[0] != r.set[0] })
		left := t.allowance() - reservedBy(siblings)
		if room = min(room, left); left < least {
			rivals = siblings
		}
		twins := slices.DeleteFunc(slices.Clone(siblings), func(other *run) bool { return !slices.Equal(other.set, r.set) })
		if len(twins) >= maxRunsOfSet {
			room, rivals = 0, twins
		}
	}
	if room >= least {
		r.memory = min(want, room)
	} else if !r.spare {
		t.makeRoom(r, rivals)
	}
	return r.memory, t.changed
}

func reservedBy(runs []*run) (memory int64) {
	for _, r := range runs {
		memory += r.memory
	}
	return memory
}

// makeRoom ends the rival of r that is least needed, unless one is ending already.
func (t *runTable) makeRoom(r *run, rivals []*run) {
	var victim *run
	for _, other := range rivals {
		if other.ctx.Err() != nil {
			return
		}
		dawdles := other.protocol == nil && time.Since(other.used) > slowStart && !slices.Equal(other.set, r.set)
		if (other.users == 0 || dawdles) && (victim == nil || t.worthLess(other, victim)) {
			victim = other
		}
	}
	if victim != nil {
		victim.end(errRetired)
	}
}

func (t *runTable) worthLess(a, b *run) bool {
	if first, second := slices.Equal(a.set, t.preferred), slices.Equal(b.set, t.preferred); first != second {
		return second
	}
	if a.spare != b.spare {
		return a.spare
	}
	return a.used.Before(b.used)
}
