package mpcsign

import (
	"context"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/mpc/abort"
)

// A supply refills the pool of a concurrent run, on a channel and a goroutine of
// its own.
//
// Batches are prepared one after another. Each joins the end of a party's pool when
// that party's own checks of it have passed, which is at a different time for each.
// But how many attempts leave the front is always the leader's word, and a party
// that does not hold so many yet waits for them. So all take the same attempts.
type supply struct {
	engine ConcurrentEngine
	meter  meter
	mesh   link.Mesh     // unmetered, since the next order may be long in coming
	wake   chan struct{} // for the leader, when a refill may be due

	// The Run's lock guards these.
	demand
	needed    int // by a job that is waiting
	fillers   int // calls of Fill
	preparing bool
	lastTrim  time.Time
}

// StartConcurrent is [Start] for an engine whose Prepare runs beside its other
// calls. Prepare talks only on refills, and all else only on online.
//
// Such a run sizes its pool by round trip and demand, up to config.Attempts.
func StartConcurrent(ctx context.Context, mesh link.Mesh, config Config, newEngine func(ctx context.Context, online, refills link.Mesh) (ConcurrentEngine, error)) (*Run, error) {
	r := newRun(mesh, config)
	online, refills := divide(r.ctx, mesh)
	s := &supply{mesh: refills, wake: make(chan struct{}, 1)}
	r.supply, s.meter.timeout = s, r.meter.timeout
	return r.start(ctx, config, func() (_ Engine, err error) {
		if s.engine, err = newEngine(ctx, r.meter.watch(online), s.meter.watch(refills)); err != nil {
			return nil, err
		}
		s.pace = s.engine.Pace(s.engine.RoundTrip())
		return s.engine, nil
	})
}

// withSupply runs a party's loop and its refills, until either fails.
func (r *Run) withSupply(loop func() error) error {
	refill, done := r.followRefill, make(chan struct{})
	if r.mesh.Self == 0 {
		refill = r.orderRefill
	}
	go func() {
		defer close(done)
		for r.Err() == nil {
			if err := refill(); err != nil {
				r.stop(err)
			}
		}
	}()
	r.stop(loop())
	<-done
	return r.Err()
}

// leadJobs is the leader's loop in a concurrent run.
func (r *Run) leadJobs() (err error) {
	for outlives(err) {
		if q := r.nextJob(r.meter.timeout / 4); q != nil {
			err = r.serve(q)
			continue
		}
		if r.Err() != nil {
			return r.Err()
		}
		ping := order{kind: orderPing}
		r.update(func(s *Stats) {
			if r.retarget(s); !r.manual {
				ping.count = r.supply.surplus(len(r.attempts))
			}
		})
		_, err = r.lead(ping, nil)
	}
	return err
}

// retarget sets the size at which the pool counts as full. The caller holds the lock.
func (r *Run) retarget(stats *Stats) {
	stats.Target, stats.Width = r.supply.target(r.sizes), r.supply.pace.Width
	if r.manual {
		stats.Target = r.sizes.Attempts
	}
}

// noteRoundTrip takes in the time from one of the leader's orders to its answers. A
// busy machine only ever adds to that, so the estimate falls at once and rises slowly.
func (r *Run) noteRoundTrip(sample time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stats.RoundTrip = min(sample, r.stats.RoundTrip+r.stats.RoundTrip/16)
	r.supply.pace = r.supply.engine.Pace(r.stats.RoundTrip)
	r.retarget(&r.stats)
	r.wakeSupply()
}

// dueBatch returns how many attempts to prepare now. The caller holds the lock.
func (r *Run) dueBatch() int {
	s, ready := r.supply, len(r.attempts)
	switch {
	case ready < r.stats.Target && (!r.manual || s.fillers > 0):
		return min(s.batch(r.sizes, max(r.stats.Target-ready, s.pace.Reserve)), r.sizes.Attempts-ready)
	case ready < s.needed:
		return s.batch(r.sizes, s.needed-ready)
	}
	return 0
}

// wakeSupply has the leader refill, if that is due. The caller holds the lock.
func (r *Run) wakeSupply() {
	if !r.supply.preparing && r.dueBatch() > 0 {
		select {
		case r.supply.wake <- struct{}{}:
		default:
		}
	}
}

// orderRefill has all parties prepare a batch, or waits until one may be due.
func (r *Run) orderRefill() error {
	r.mu.Lock()
	count, target := r.dueBatch(), r.stats.Target
	r.mu.Unlock()
	if count == 0 {
		select {
		case <-r.supply.wake:
		case <-r.ctx.Done():
		}
		return nil
	}
	if err := r.supply.mesh.SendAll(r.ctx, new(wire.Writer).Count(count).Count(target).Finish()); err != nil {
		return err
	}
	return r.prepareBatch(count)
}

func (r *Run) followRefill() error {
	frame, err := r.supply.mesh.Recv(r.ctx, 0)
	if err != nil {
		return err
	}
	in := wire.NewReader(frame)
	count, target := in.Count(r.sizes.Batch), in.Count(r.sizes.Attempts)
	if in.Finish() != nil || count == 0 {
		return abort.New(abort.Malformed, 0)
	}
	// The leader may be short of one job's attempts, and have taken the last before we have.
	if r.Stats().Ready >= max(r.sizes.Attempts, r.sizes.Width)+r.sizes.Width {
		return abort.New(CheckBudget, 0)
	}
	r.update(func(s *Stats) { s.Target = target })
	return r.prepareBatch(count)
}

func (r *Run) prepareBatch(count int) error {
	s, began := r.supply, time.Now()
	r.update(func(*Stats) { s.preparing = true })
	attempts, err := s.engine.Prepare(r.ctx, count, r.key)
	if err != nil {
		return err
	}
	gates := s.engine.Gates()
	r.reportOn(&s.meter, began, Report{Cost: Cost{Ands: int64(count * (gates.Prepare + gates.Respond))}, Attempts: count})
	r.update(func(*Stats) {
		r.attempts = append(r.attempts, attempts...)
		s.preparing, s.refillTime = false, time.Since(began)
	})
	return nil
}

// fillSupply is [Run.Fill] for a concurrent run.
func (r *Run) fillSupply(ctx context.Context) error {
	defer r.update(func(*Stats) { r.supply.fillers-- })
	r.update(func(*Stats) {
		r.supply.fillers++
		r.wakeSupply()
	})
	return r.WaitFull(ctx)
}

// awaitAttempts returns once the pool holds count attempts. A refill bounds its own
// waits, so only the wait for the leader to order one is bounded here.
func (r *Run) awaitAttempts(count int) error {
	defer r.update(func(*Stats) { r.supply.needed = 0 })
	for {
		r.mu.Lock()
		r.supply.needed = count
		r.wakeSupply()
		ready, preparing, changed := len(r.attempts), r.supply.preparing, r.changed
		r.mu.Unlock()
		if ready >= count {
			return nil
		}
		select {
		case <-changed:
		case <-r.ctx.Done():
			return r.Err()
		case <-time.After(r.meter.timeout):
			if !preparing {
				return &link.PeerError{Peer: 0, Err: fmt.Errorf("%w for %v", ErrStalled, r.meter.timeout)}
			}
		}
	}
}

// takeSupplied removes count attempts from the pool for good, to be answered.
func (r *Run) takeSupplied(count int, progress func(Stage)) (taken []Attempt, err error) {
	if r.Stats().Ready < count {
		progress(Preparing)
		if err := r.awaitAttempts(count); err != nil {
			return nil, err
		}
	}
	progress(Responding)
	r.mu.Lock()
	defer r.mu.Unlock()
	taken = take(&r.attempts, count)
	r.stats.Ready, r.stats.Width = len(r.attempts), count
	if r.mesh.Self == 0 {
		r.supply.note(count)
		r.retarget(&r.stats)
		r.wakeSupply()
	}
	return taken, nil
}

// trim erases the oldest attempts. Were it allowed often, a leader could keep its
// followers preparing without any request.
func (r *Run) trim(count int) error {
	if r.mesh.Self != 0 && time.Since(r.supply.lastTrim) < trimAfter/4 {
		return abort.New(CheckBudget, 0)
	}
	if err := r.awaitAttempts(count); err != nil {
		return err
	}
	r.update(func(s *Stats) {
		for _, a := range take(&r.attempts, count) {
			a.Wipe()
		}
		s.Target, r.supply.lastTrim = min(s.Target, len(r.attempts)), time.Now()
		r.supply.note(0) // the next is a whole trimAfter away
	})
	return nil
}
