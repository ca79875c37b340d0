package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
)

func init() {
	register(benchmark{operation: OperationSign, profile: group.ProfileMPC, run: runMPC, memory: func(c Case) int64 {
		return int64(c.Threshold) * mpcBudget(c)
	}})
}

// mpcPool is the number of attempts prepared before each signature. Larger sets
// prepare each batch just before it is answered, and none that goes unused.
func mpcPool(c Case) int {
	if c.Threshold > 3 {
		return 0
	}
	return 8
}

// mpcBudget is each signer's memory. Slow links need room for wide batches.
func mpcBudget(c Case) int64 {
	attempts := mpcPool(c)
	if c.Shape.Delay > 0 {
		attempts += 24
	}
	return pairwise.Estimate(c.Params, c.Threshold, attempts, 0)
}

// runMPC charges a signature with the attempts that it uses up. The start of the
// run, with its base OTs and Load, serves any number of signatures, and is a
// figure of its own.
func runMPC(ctx context.Context, c Case, m *meter) error {
	dealt, err := c.deal()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	s := &mpcSigners{meter: m, key: dealt.Manifest.Key, runs: make([]*mpcsign.Run, c.Threshold), stops: make(chan mpcStop, 2*c.Threshold)}
	defer s.loops.Wait()
	defer cancel()
	began := time.Now()
	if err := s.start(ctx, c, dealt.Shares()); err != nil {
		return err
	}
	m.figure("ms to start a run", ms(time.Since(began)))

	for err == nil && m.more() {
		if err = s.ahead(func() error { return s.fill(ctx) }); err == nil {
			err = s.sign(ctx)
		}
	}
	gates, stats := pairwise.CountGates(c.Params, c.Threshold), s.runs[0].Stats()
	m.figure("AND gates an attempt", float64(gates.Prepare+gates.Respond))
	m.figure("of them online", float64(gates.Respond))
	m.figure("attempts side by side", float64(stats.Width))
	if err == nil {
		m.figure("triples a second, with all of Prepare", float64(m.prepared*(gates.Prepare+gates.Respond))/m.usedAhead.wall.Seconds())
	}
	return err
}

type mpcSigners struct {
	meter *meter
	key   *mldsa.PublicKey
	runs  []*mpcsign.Run
	loops sync.WaitGroup
	stops chan mpcStop
}

// An mpcStop is a party that has finished a job, or that waits for resume at the
// border between online work and preprocessing.
type mpcStop struct {
	resume    chan struct{}
	signature []byte
	err       error
}

func (s *mpcSigners) start(ctx context.Context, c Case, shares []*group.Share) error {
	set := make([]int, c.Threshold)
	for k := range set {
		set[k] = k + 1
	}
	λ, err := shamir.Lagrange(set)
	if err != nil {
		return err
	}
	config := mpcsign.Config{
		Key: s.key, Session: digest.Of("bench run", []byte(rand.Text())),
		Attempts: mpcPool(c), Manual: true, Memory: mpcBudget(c), Timeout: time.Hour,
	}
	errs := make([]error, len(set))
	var started sync.WaitGroup
	for k, mesh := range s.meter.network(len(set)) {
		started.Add(1)
		s.loops.Go(func() {
			share := c.Params.NewAdditiveShare()
			share.AddScaled(shares[k].Secret, λ[k])
			run, err := pairwise.Start(ctx, mesh, config, &share)
			s.runs[k], errs[k] = run, err
			started.Done()
			// The error of a loop is that of the job that it ends.
			if err == nil && k == 0 {
				_ = run.Lead(ctx)
			} else if err == nil {
				_ = run.Follow(ctx, func(_ context.Context, μ []byte) (mpcsign.Job, error) { return s.job(ctx, μ), nil })
			}
		})
	}
	started.Wait()
	return errors.Join(errs...)
}

func (s *mpcSigners) job(ctx context.Context, μ []byte) mpcsign.Job {
	stage := mpcsign.Responding
	return mpcsign.Job{
		Name: μ, Mu: [mldsa.MuSize]byte(μ),
		Done: func(signature []byte, err error) { s.stops <- mpcStop{signature: signature, err: err} },
		Progress: func(p mpcsign.Progress) {
			if p.Stage == stage {
				return
			}
			stage = p.Stage
			resume := make(chan struct{})
			s.stops <- mpcStop{resume: resume}
			select {
			case <-resume:
			case <-ctx.Done():
			}
		},
	}
}

func (s *mpcSigners) ahead(work func() error) error {
	return s.meter.ahead(func() (int, error) {
		before := s.runs[0].Stats().Prepared
		err := work()
		return int(s.runs[0].Stats().Prepared - before), err
	})
}

func (s *mpcSigners) fill(ctx context.Context) error {
	err := s.runs[0].Fill(ctx)
	for _, run := range s.runs {
		if err == nil {
			err = run.WaitFull(ctx)
		}
	}
	return err
}

// sign measures one signature. If the pool runs dry, the parties stop before and
// after they prepare more, so that this too counts as work done ahead.
func (s *mpcSigners) sign(ctx context.Context) error {
	var μ [mldsa.MuSize]byte
	rand.Read(μ[:])
	var stops []mpcStop
	advance := func() error {
		if stops == nil {
			job := s.job(ctx, μ[:])
			s.loops.Go(func() { job.Done(s.runs[0].Sign(ctx, job)) })
		}
		for _, stop := range stops {
			close(stop.resume)
		}
		for stops = nil; len(stops) < len(s.runs); {
			stop := <-s.stops
			if stops = append(stops, stop); stop.err != nil {
				return stop.err
			}
		}
		if stops[0].resume == nil {
			return s.key.VerifyMu(&μ, stops[0].signature)
		}
		return nil
	}

	var online usage
	before := s.runs[0].Stats()
	for {
		u, err := s.meter.measure(advance)
		if err != nil {
			return err
		}
		if online.add(u); stops[0].resume == nil {
			break
		}
		if err := s.ahead(advance); err != nil {
			return err
		}
	}
	after := s.runs[0].Stats()
	s.meter.record(online, outcome{
		attempts: int(after.Tried - before.Tried), consumed: int(after.Attempts - before.Attempts), batches: int(after.Batches - before.Batches),
	})
	return nil
}
