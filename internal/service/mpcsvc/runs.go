package mpcsvc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
	"github.com/quorate/quorate/internal/service/party"
)

const (
	// maxIdle is how long a leader keeps a run that no request has used, and that
	// none is likely to.
	maxIdle = 10 * time.Minute
	// maxIdlePairwise is how long it keeps a pairwise run once the majority engine serves.
	maxIdlePairwise = time.Minute
	// slowRoundTrip is where the flights of a refill take longer than its work.
	slowRoundTrip = 10 * time.Millisecond
)

// errRetired is why a run ends when nothing is wrong with it.
var errRetired = errors.New("the run is no longer needed")

// A run is this signer's side of one mpcsign.Run, from before its start until
// its memory is free.
type run struct {
	set    quorum.Set
	led    bool // by this signer
	pooled bool
	// A spare is a second run of the preferred set. Where flights are slow a refill
	// takes seconds, so the two take turns, and jobs go to the one that is free.
	spare bool
	pulse pulse
	claim party.Claim // on the budget of many keys

	ctx context.Context // it is the run's lifetime
	end context.CancelCauseFunc

	ready      chan struct{} // closed once protocol is set
	ended      chan struct{} // closed once complaints is set
	protocol   *mpcsign.Run
	complaints complaints

	// The table's lock guards these.
	memory int64
	users  int
	used   time.Time // when it was entered, or last released
	kept   time.Time // when it was last found likely to be needed
	served time.Time // when it started, or last signed
}

// A runTable holds a signer's runs within its memory budget.
type runTable struct {
	manifest   *group.Manifest
	budget     int64
	least      int64 // for one pairwise run
	leastSpare int64 // for one with a pool that is of use
	preferred  quorum.Set
	host       *party.Host // nil unless it shares a budget with other keys

	mu      sync.Mutex
	runs    []*run
	closed  bool
	changed chan struct{} // closed and replaced when there may be room
}

func newRunTable(m *group.Manifest, budget int64, preferred quorum.Set) *runTable {
	return &runTable{
		manifest: m, budget: budget, preferred: preferred, changed: make(chan struct{}),
		least: pairwise.Estimate(m.Params(), m.Threshold, 0, 0), leastSpare: pairwise.Estimate(m.Params(), m.Threshold, headroom, 0),
	}
}

func (t *runTable) announce() {
	close(t.changed)
	t.changed = make(chan struct{})
}

// add enters a run with one user. The caller holds the lock, and must see to it
// that the run is removed.
func (t *runTable) add(ctx context.Context, r *run) *run {
	r.ctx, r.end = context.WithCancelCause(ctx)
	r.ready, r.ended, r.users, r.used = make(chan struct{}), make(chan struct{}), 1, time.Now()
	if t.closed {
		r.end(errRetired)
	}
	t.runs = append(t.runs, r)
	return r
}

// follow enters a run that lasts no longer than ctx.
func (t *runTable) follow(ctx context.Context, signers quorum.Set, spare bool) *run {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.add(ctx, &run{set: signers, spare: spare})
}

// lead returns the best run that this signer leads for a set, for a job and with
// one more user, and whether it is new.
func (t *runTable) lead(signers quorum.Set, pooled bool) (best *run, isNew bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// While the majority engine serves, one stray request gets no pool made for it.
	if engineOf(t.manifest, signers) == pairwiseEngine && t.lastMajority() != nil {
		pooled = pooled && slices.ContainsFunc(t.runs, func(r *run) bool { return r.leads(signers) })
	}
	if best, isNew = t.find(signers, pooled, true); !isNew {
		best.users++
	}
	return best, isNew
}

// keep returns the run with a pool that this signer leads for a set, and whether
// it is new. A new one has one user.
func (t *runTable) keep(signers quorum.Set) (r *run, isNew bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r, isNew = t.find(signers, true, false)
	r.kept = time.Now()
	return r, isNew
}

func (r *run) leads(signers quorum.Set) bool {
	return r.led && r.ctx.Err() == nil && slices.Equal(r.set, signers)
}

// find is called with the lock held. It picks a spare only for a job.
func (t *runTable) find(signers quorum.Set, pooled, forJob bool) (best *run, isNew bool) {
	for _, r := range t.runs {
		switch {
		case !r.leads(signers) || r.spare && (!forJob || r.protocol == nil):
		case pooled && !r.pooled && r.users == 0:
			r.end(errRetired)
		case best == nil || r.readiness() > best.readiness():
			best = r
		}
	}
	if best == nil {
		return t.add(context.Background(), &run{set: signers, led: true, pooled: pooled}), true
	}
	return best, false
}

// readiness ranks runs by how soon they would sign. The caller holds the lock.
func (r *run) readiness() int {
	if r.protocol == nil {
		return -1
	}
	s := r.protocol.Stats()
	if s.Ready == 0 || s.Refilling {
		return min(s.Ready, 1)
	}
	return 1 + s.Ready
}

// keepSpare is keep for the spare run. It returns nil unless the preferred set's
// links are slow, and there is room for its pool.
func (t *runTable) keepSpare() (spare *run, isNew bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	free, slow := t.budget, false
	for _, r := range t.runs {
		if r.leads(t.preferred) && r.spare {
			r.kept = time.Now()
			return r, false
		}
		free -= r.memory
		slow = slow || r.leads(t.preferred) && r.protocol != nil && r.protocol.Stats().RoundTrip >= slowRoundTrip
	}
	if !slow || free < t.leastSpare {
		return nil, false
	}
	return t.add(context.Background(), &run{set: t.preferred, led: true, pooled: true, spare: true}), true
}

// use keeps r from being ended to make room, until release.
func (t *runTable) use(r *run) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r.users++
}

func (t *runTable) release(r *run) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r.users--
	r.used = time.Now()
	t.announce()
}

func (t *runTable) started(r *run, protocol *mpcsign.Run) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r.protocol, r.served = protocol, time.Now()
	close(r.ready)
}

func (t *runTable) signed(r *run) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r.served = time.Now()
}

// majority returns the signers of the majority's run that has last served, or nil.
func (t *runTable) majority() quorum.Set {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r := t.lastMajority(); r != nil {
		return r.set
	}
	return nil
}

// lastMajority is called with the lock held.
func (t *runTable) lastMajority() (last *run) {
	for _, r := range t.runs {
		if r.protocol != nil && r.ctx.Err() == nil && engineOf(t.manifest, r.set) == majorityEngine && (last == nil || r.served.After(last.served)) {
			last = r
		}
	}
	return last
}

// remove frees the memory of a run that has been erased.
func (t *runTable) remove(r *run, why complaints) {
	r.end(errRetired)
	if t.host != nil {
		t.host.Budget.Release(&r.claim)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.runs = slices.DeleteFunc(t.runs, func(other *run) bool { return other == r })
	r.complaints = why
	close(r.ended)
	t.announce()
}

func (t *runTable) endIdle() {
	t.mu.Lock()
	defer t.mu.Unlock()
	majority := t.lastMajority()
	for _, r := range t.runs {
		limit := maxIdle
		if majority != nil && majority.served.After(r.used) && engineOf(t.manifest, r.set) == pairwiseEngine {
			limit = maxIdlePairwise
		}
		if r.led && r.users == 0 && min(time.Since(r.used), time.Since(r.kept)) > limit {
			r.end(errRetired)
		}
	}
}

// close ends all runs, now and to come, and waits until they are erased.
func (t *runTable) close() {
	t.mu.Lock()
	t.closed = true
	runs := slices.Clone(t.runs)
	t.mu.Unlock()
	for _, r := range runs {
		r.end(errRetired)
	}
	for _, r := range runs {
		<-r.ended
	}
}

// totals returns the attempts that are ready, and the memory that runs have reserved.
func (t *runTable) totals() (ready int, memory int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range t.runs {
		if memory += r.memory; r.protocol != nil {
			ready += r.protocol.Stats().Ready
		}
	}
	return ready, memory
}

func (t *runTable) details() []party.Detail {
	ready, memory := t.totals()
	details := []party.Detail{
		{Name: "pool", Value: fmt.Sprintf("%d attempts", ready)},
		{Name: "memory", Value: fmt.Sprintf("%d of %d MiB reserved", memory>>20, t.budget>>20)},
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range t.runs {
		state := "starting"
		if r.protocol != nil {
			s := r.protocol.Stats()
			state = fmt.Sprintf("%d of %d attempts ready, %d at a time, round trip %v, %s engine",
				s.Ready, s.Target, s.Width, s.RoundTrip.Round(10*time.Microsecond), engineOf(t.manifest, r.set))
		}
		name := "signers " + r.set.String()
		if r.spare {
			name += " (spare)"
		}
		details = append(details, party.Detail{Name: name, Value: state})
	}
	return details
}
