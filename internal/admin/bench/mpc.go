package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/majority"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
)

func init() {
	register(benchmark{operation: OperationSign, profile: group.ProfileMPC, run: runMPC, memory: func(c Case) int64 {
		e := mpcEngineOf(c)
		return int64(e.parties) * e.budget
	}})
}

// The engines of profile mpc.
const (
	EngineMajority = "majority"
	EnginePairwise = "pairwise"
)

// An mpcEngine is how the first signers of a case sign.
type mpcEngine struct {
	name    string
	parties int
	pool    int   // attempts
	budget  int64 // each party's memory
}

// mpcEngineOf returns the engine that the group would use with all its signers up,
// unless the case asks for the pairwise one.
func mpcEngineOf(c Case) mpcEngine {
	if n := majority.Parties(c.Threshold); !c.Pairwise && majority.Supports(c.Threshold) && n <= c.Signers {
		return mpcEngine{EngineMajority, n, mpcsign.MaxAttempts, majority.Estimate(c.Params, c.Threshold, mpcsign.MaxAttempts)}
	}
	// Larger sets prepare each batch just before it is answered, and none that goes
	// unused. Slow links need room for wide batches.
	pool, room := 8, 0
	if c.Threshold > 3 {
		pool = 0
	}
	if c.Shape.Delay > 0 {
		room = 24
	}
	return mpcEngine{EnginePairwise, c.Threshold, pool, pairwise.Estimate(c.Params, c.Threshold, pool+room, 0)}
}

func (e mpcEngine) start(ctx context.Context, mesh link.Mesh, config mpcsign.Config, m *group.Manifest, share *group.Share) (*mpcsign.Run, error) {
	signers := quorum.First(e.parties)
	if e.name == EngineMajority {
		return majority.Start(ctx, mesh, config, m, signers, share)
	}
	additive, err := share.Additive(m, signers)
	if err != nil {
		return nil, err
	}
	return pairwise.Start(ctx, mesh, config, &additive)
}

// needsFill reports whether to refill before the next signature. The majority
// engine gets the wide batches that a busy daemon gives it.
func (e mpcEngine) needsFill(s mpcsign.Stats) bool {
	return e.name == EnginePairwise || s.Ready < s.Target/8
}

// runMPC charges a signature with the attempts that it uses up. The start of the
// run, with its Load, serves any number of signatures, and is a
// figure of its own.
func runMPC(ctx context.Context, c Case, m *meter) error {
	dealt, err := c.deal()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	e := mpcEngineOf(c)
	m.engine = e.name
	s := &mpcSigners{meter: m, key: dealt.Manifest.Key, runs: make([]*mpcsign.Run, e.parties), stops: make(chan mpcStop, 2*e.parties)}
	defer s.loops.Wait()
	defer cancel()
	began := time.Now()
	if err := s.start(ctx, e, dealt); err != nil {
		return err
	}
	m.figure("ms to start a run", ms(time.Since(began)))

	for err == nil && m.more() {
		if e.needsFill(s.runs[0].Stats()) {
			err = s.ahead(func() error { return s.fill(ctx) })
		}
		if err == nil {
			err = s.sign(ctx)
		}
	}
	gates, stats := pairwise.CountGates(c.Params, c.Threshold), s.runs[0].Stats()
	if e.name == EngineMajority {
		gates = majority.CountGates(c.Params, c.Threshold)
	}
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

func (s *mpcSigners) start(ctx context.Context, e mpcEngine, dealt *group.Dealt) error {
	config := mpcsign.Config{
		Key: s.key, Session: digest.Of("bench run", []byte(rand.Text())),
		Attempts: e.pool, Manual: true, Memory: e.budget, Timeout: time.Hour,
	}
	shares, errs := dealt.Shares(), make([]error, e.parties)
	var started sync.WaitGroup
	for k, mesh := range s.meter.network(e.parties) {
		started.Add(1)
		s.loops.Go(func() {
			run, err := e.start(ctx, mesh, config, dealt.Manifest, shares[k])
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
