package mpcsign

import (
	"context"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/key/mldsa"
)

// Every party's pool holds the same entries in the same order, since all that
// happens to it follows from the orders and from opened values.

func (r *Run) full() bool {
	return len(r.attempts) >= r.sizes.Attempts && len(r.loaders) >= r.sizes.Loads
}

// refill adds one Load or one batch of attempts, whichever is the scarcer.
func (r *Run) refill(ctx context.Context) error {
	z := r.sizes
	if len(r.loaders) < z.Loads && len(r.loaders)*z.Attempts <= len(r.attempts)*z.Loads {
		return r.addLoader(ctx)
	}
	return r.addAttempts(ctx, min(z.Batch, z.Attempts-len(r.attempts)))
}

func (r *Run) addLoader(ctx context.Context) error {
	began := time.Now()
	l, err := r.jobLoader.PrepareLoad(ctx)
	if err != nil {
		return err
	}
	r.loaders = append(r.loaders, l)
	r.report(began, Report{Cost: Cost{Ands: int64(r.engine.Gates().Load)}})
	return nil
}

func (r *Run) addAttempts(ctx context.Context, count int) error {
	began := time.Now()
	attempts, err := r.engine.Prepare(ctx, count, r.key)
	if err != nil {
		return err
	}
	r.attempts = append(r.attempts, attempts...)
	gates := r.engine.Gates()
	r.report(began, Report{Cost: Cost{Ands: int64(count * (gates.Prepare + gates.Respond))}, Attempts: count})
	return nil
}

// take removes up to count entries from the front of a pool.
func take[T any](pool *[]T, count int) []T {
	taken := slices.Clone((*pool)[:min(count, len(*pool))])
	*pool = slices.Delete(*pool, 0, len(taken))
	return taken
}

// takeBatch removes the next attempts from the pool for good. It prepares what the
// pool lacks. Only a concurrent run is given a width.
func (r *Run) takeBatch(ctx context.Context, width int, progress func(Stage)) ([]Attempt, error) {
	if r.supply != nil {
		return r.takeSupplied(width, progress)
	}
	if len(r.attempts) == 0 {
		progress(Preparing)
		if err := r.addAttempts(ctx, min(r.sizes.Batch, r.sizes.Width)); err != nil {
			return nil, err
		}
	}
	progress(Responding)
	return take(&r.attempts, r.sizes.Width), nil
}

// sign answers batches of attempts until one is accepted. The images are those of
// a job that brings its own key.
func (r *Run) sign(ctx context.Context, job *Job, width int, images [][]mldsa.Element) (_ []byte, err error) {
	rejected := 0
	progress := func(stage Stage) {
		if job.Progress != nil {
			job.Progress(Progress{Stage: stage, Rejected: rejected})
		}
	}
	k := r.key
	if k == nil {
		progress(Loading)
		if k, err = r.loadForJob(ctx, *job.Share, images); err != nil {
			return nil, err
		}
		defer k.Wipe()
	}
	for {
		batch, err := r.takeBatch(ctx, width, progress)
		if err != nil {
			return nil, err
		}
		began := time.Now()
		signature, tried, err := r.engine.Respond(ctx, batch, k, &job.Mu)
		if err != nil {
			return nil, err
		}
		ands := int64(len(batch) * r.engine.Gates().Respond)
		r.report(began, Report{Online: true, Cost: Cost{Ands: ands}, Attempts: len(batch)})
		r.update(func(s *Stats) {
			s.Batches++
			s.Tried += int64(tried)
			if signature != nil {
				s.Tried++
				s.Signatures++
			}
		})
		if signature != nil {
			return signature, nil
		}
		rejected += len(batch)
	}
}

func (r *Run) loadForJob(ctx context.Context, share mldsa.AdditiveShare, images [][]mldsa.Element) (Key, error) {
	if len(r.loaders) == 0 {
		if err := r.addLoader(ctx); err != nil {
			return nil, err
		}
	}
	began := time.Now()
	k, err := r.jobLoader.FinishLoad(ctx, take(&r.loaders, 1)[0], share, images)
	if outlives(err) {
		r.report(began, Report{Online: true, Cost: Cost{Ands: int64(r.engine.Gates().Load)}})
	}
	return k, err
}
