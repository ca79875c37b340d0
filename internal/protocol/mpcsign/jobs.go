package mpcsign

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/key/mldsa"
)

// MaxName is the longest name that a job can have.
const MaxName = 16 << 10

// ErrDeclined is in the chain of every [*DeclinedError].
var ErrDeclined = errors.New("declined the job")

// A DeclinedError means that a follower would not sign. The run goes on.
type DeclinedError struct{ Party int }

func (e *DeclinedError) Error() string { return fmt.Sprintf("party %d %v", e.Party, ErrDeclined) }
func (e *DeclinedError) Unwrap() error { return ErrDeclined }

// A Job is one party's part in one signature.
type Job struct {
	// Name is how the followers know the job. Only the leader's is used.
	Name []byte
	// Mu is the μ that this party has agreed to sign.
	Mu [mldsa.MuSize]byte
	// Share is this party's additive share of the key, unless the run has one.
	// The run works on a copy, and erases that and the loaded key afterwards.
	Share *mldsa.AdditiveShare
	// Progress, if set, is told before each stage. It must not wait for the run.
	Progress func(Progress)
	// Done, if set, gets a follower's result. It must not wait for the run.
	Done func(signature []byte, err error)
}

// A Stage is what a job is waiting for.
type Stage string

// The stages.
const (
	Loading    Stage = "loading the key"
	Preparing  Stage = "preparing attempts"
	Responding Stage = "answering"
)

// Progress is how far a job has come.
type Progress struct {
	Stage Stage
	// Rejected is the number of attempts so far. One in four or five is accepted.
	Rejected int
}

// A queuedJob asks the leader for a signature, or for one refill.
type queuedJob struct {
	Job
	refill    bool
	finished  chan struct{}
	signature []byte
	err       error
}

// Sign has the run make a signature. It is for the leader, and waits its turn.
//
// An [ErrDeclined] or [ErrLoadRefused] leaves the run alive. So does the end of
// ctx: a job that has begun is finished, since to stop would end the run.
func (r *Run) Sign(ctx context.Context, job Job) ([]byte, error) {
	if len(job.Name) > MaxName {
		return nil, fmt.Errorf("mpcsign: a job's name has %d bytes, and the limit is %d", len(job.Name), MaxName)
	}
	return r.submit(ctx, &queuedJob{Job: job.private()})
}

// Fill has the run prepare until its pool is full. It is for the leader of a run
// with Config.Manual. A signature waits for no more than one batch of it.
func (r *Run) Fill(ctx context.Context) error {
	if r.supply != nil && r.mesh.Self == 0 {
		return r.fillSupply(ctx)
	}
	for !r.Stats().Full() {
		if _, err := r.submit(ctx, &queuedJob{refill: true}); err != nil {
			return err
		}
	}
	return r.Err()
}

func (r *Run) submit(ctx context.Context, q *queuedJob) ([]byte, error) {
	q.finished = make(chan struct{})
	if err := r.enqueue(ctx, q); err != nil {
		q.wipe()
		return nil, err
	}
	select {
	case <-q.finished:
		return q.signature, q.err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (r *Run) enqueue(ctx context.Context, q *queuedJob) error {
	if r.mesh.Self != 0 {
		return fmt.Errorf("mpcsign: party 0 takes the jobs, and this is party %d", r.mesh.Self)
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	select {
	case r.jobs <- q:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-r.ctx.Done():
		return r.Err()
	}
}

// private returns j with its own copy of what the caller may change.
func (j Job) private() Job {
	j.Name = slices.Clone(j.Name)
	if j.Share != nil {
		j.Share = new(j.Share.Clone())
	}
	return j
}

func (j Job) wipe() {
	if j.Share != nil {
		j.Share.Wipe()
	}
}

// outlives reports whether the run goes on after a job with this result.
func outlives(err error) bool {
	return err == nil || errors.Is(err, ErrDeclined) || errors.Is(err, ErrLoadRefused)
}

// Lead serves the jobs given to [Run.Sign], and refills the pool between them, or
// beside them in a concurrent run. It returns why the run has ended, which it does
// with ctx too.
func (r *Run) Lead(ctx context.Context) error {
	if r.supply != nil {
		return r.work(ctx, true, r.leadJobs)
	}
	return r.work(ctx, true, func() error {
		var pause time.Duration // before the next refill
		for lastOrder := time.Now(); ; {
			refill, heartbeat := !r.manual && !r.full(), r.meter.timeout/4-time.Since(lastOrder)
			wait := heartbeat
			if refill {
				wait = min(wait, pause)
			}
			var err error
			switch q := r.nextJob(wait); {
			case q != nil:
				err = r.serve(q)
				pause = r.burstPause()
			case refill && r.turn.TryLock():
				err, pause = r.leadRefill(), 0
				r.turn.Unlock()
			case wait == heartbeat || r.Err() != nil:
				_, err = r.lead(order{kind: orderPing}, nil)
			default:
				pause = turnPause
				continue
			}
			if lastOrder = time.Now(); !outlives(err) {
				return err
			}
		}
	})
}

// turnPause is how long a leader waits before it asks again for its turn to refill.
const turnPause = 50 * time.Millisecond

// burstPause returns how long a leader waits for the next job before it refills.
// Requests come in bursts, and one that comes during a refill must wait.
func (r *Run) burstPause() time.Duration {
	if len(r.attempts) < r.sizes.Width || len(r.loaders) == 0 && r.sizes.Loads > 0 {
		return 0
	}
	return 250*time.Millisecond + 10*r.engine.RoundTrip()
}

func (r *Run) leadRefill() error {
	r.update(func(s *Stats) { s.Refilling = true })
	defer r.update(func(s *Stats) { s.Refilling = false })
	_, err := r.lead(order{kind: orderRefill}, nil)
	return err
}

func (r *Run) serve(q *queuedJob) error {
	defer close(q.finished)
	defer q.wipe()
	switch {
	case !q.refill:
		o := order{kind: orderSign, μ: q.Mu, name: q.Name}
		if r.supply != nil {
			o.count = r.Stats().Width
		}
		q.signature, q.err = r.lead(o, &q.Job)
	case !r.full():
		q.err = r.leadRefill()
	}
	if !outlives(q.err) {
		r.stop(q.err)   // so that the caller finds the run ended
		q.err = r.Err() // a refill beside the job may have failed first
	}
	return q.err
}

// nextJob returns a job that is waiting or that comes in time, or else nil.
func (r *Run) nextJob(wait time.Duration) *queuedJob {
	select {
	case q := <-r.jobs:
		return q
	default:
	}
	select {
	case q := <-r.jobs:
		return q
	case <-time.After(wait):
	case <-r.ctx.Done():
	}
	return nil
}

func (r *Run) lead(o order, job *Job) ([]byte, error) {
	if job != nil && !r.fits(job) {
		return nil, fmt.Errorf("mpcsign: a job needs a share exactly if its run has none: %w", &DeclinedError{Party: 0})
	}
	if err := r.engine.Orders().SendAll(r.ctx, o.marshal()); err != nil {
		return nil, err
	}
	r.meter.flights.Add(1)
	return r.carryOut(o, job)
}

func (r *Run) fits(job *Job) bool { return (job.Share == nil) == (r.key != nil) }
