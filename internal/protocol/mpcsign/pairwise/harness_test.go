package pairwise

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth/authtest"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

var long = os.Getenv("QUORATE_LONG") == "1"

// A trial is a run among parties in this process. Set its options, then call start.
type trial struct {
	key        *mldsa.PrivateKey
	parties    int
	real       bool // OT and triples as in production, in place of their ideal twin
	perJob     bool // each job brings its shares, as in profile async
	width      int  // of a batch in Respond; 0 is 1
	batch      int  // likewise in Prepare
	ownSizes   bool // width and batch follow the round trip, as in production
	evaluation engine.Evaluation
	config     mpcsign.Config
	configure  func(party int, config *mpcsign.Config)
	meshes     []link.Mesh
	observe    func(engine.Opening) // at party 0
	nonce      func(attempt int) []mldsa.Poly
	adjust     func(s *signer) // before the party's loop starts

	shares  []mldsa.AdditiveShare
	runs    []*mpcsign.Run
	engines []*trialEngine
	loops   sync.WaitGroup
	resolve func(party int, job mpcsign.Job) (mpcsign.Job, error)
	results []chan result // by follower
}

// A trialEngine is a signer with the trial's sizes, which remembers what it has made.
type trialEngine struct {
	*signer
	trial    *trial
	key      *key
	attempts []mpcsign.Attempt // the latest batch
}

func (e *trialEngine) Sizes(memory int64, attempts, loads int) mpcsign.Sizes {
	z := e.signer.Sizes(memory, attempts, loads)
	// A busy machine's round trip would change the width from one test to the next.
	if !e.trial.ownSizes {
		z.Width, z.Batch = max(e.trial.width, 1), max(e.trial.batch, 1)
	}
	return z
}

func (e *trialEngine) Prepare(ctx context.Context, count int, k mpcsign.Key) (_ []mpcsign.Attempt, err error) {
	e.key, _ = k.(*key)
	e.attempts, err = e.signer.Prepare(ctx, count, k)
	return e.attempts, err
}

// What a Run publishes.
const labelSettings, labelAnswer = "settings", "answer"

type result struct {
	signature []byte
	err       error
}

func seeded(seed byte) *rand.ChaCha8 { return rand.NewChaCha8([32]byte{seed}) }

// additiveShares returns uniform shares of s.
func additiveShares(t testing.TB, p *mldsa.Params, s mldsa.Secret, n int) []mldsa.AdditiveShare {
	t.Helper()
	shares, rng := []mldsa.AdditiveShare{mldsa.AdditiveShare(s.Clone())}, seeded(1)
	for range n - 1 {
		share := p.NewAdditiveShare()
		must(t, errors.Join(mldsa.Uniform(share.S1, rng), mldsa.Uniform(share.S2, rng)))
		shares[0].AddScaled(share, mldsa.Q-1)
		shares = append(shares, share)
	}
	return shares
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// caseTrial returns a trial that must reproduce c.
func caseTrial(c *mldsatest.Case, parties int) *trial {
	return &trial{key: c.Key, parties: parties, nonce: c.Nonce, evaluation: engine.Layered}
}

// firstTryCase returns a case whose first attempt is accepted.
func firstTryCase(t testing.TB, p *mldsa.Params) *mldsatest.Case {
	t.Helper()
	for n := 0; ; n++ {
		if c := mldsatest.StdCase(t, p, n); len(c.Verdicts()) == 1 {
			return c
		}
	}
}

// start starts every party, and returns the errors of those that could not.
func (tr *trial) start(t testing.TB) []error {
	t.Helper()
	if tr.meshes == nil {
		tr.meshes = link.Meshes(tr.parties)
	}
	if tr.shares == nil {
		tr.shares = additiveShares(t, tr.key.Public.Params(), tr.key.Secret, tr.parties)
	}
	ideal := authtest.Sources(tr.parties, 1)
	tr.runs, tr.results = make([]*mpcsign.Run, tr.parties), make([]chan result, tr.parties)
	tr.engines = make([]*trialEngine, tr.parties)
	t.Cleanup(tr.stop)
	return linktest.Run(tr.meshes, func(m link.Mesh) error {
		config := tr.config
		config.Key = tr.key.Public
		if config.Timeout == 0 {
			config.Timeout = 10 * time.Minute
		}
		var share *mldsa.AdditiveShare
		if !tr.perJob {
			share = &tr.shares[m.Self]
		}
		if tr.configure != nil {
			tr.configure(m.Self, &config)
		}
		r, err := mpcsign.Start(t.Context(), m, config, func(ctx context.Context, m link.Mesh) (_ mpcsign.Engine, err error) {
			source, settings := ideal[m.Self], engine.Config{Evaluation: tr.evaluation}
			if m.Self == 0 {
				settings.Observe = tr.observe
			}
			if tr.real {
				if source, err = auth.Start(ctx, m, config.Session); err != nil {
					return nil, err
				}
			}
			e, err := engine.New(ctx, m, source, settings)
			if err != nil {
				return nil, err
			}
			s, err := newSigner(ctx, e, m, config, share)
			tr.engines[m.Self] = &trialEngine{signer: s, trial: tr}
			return tr.engines[m.Self], err
		})
		if err == nil {
			tr.launch(t.Context(), m.Self, r)
		}
		return err
	})
}

func (tr *trial) mustStart(t testing.TB) *trial {
	t.Helper()
	must(t, errors.Join(tr.start(t)...))
	return tr
}

func (tr *trial) launch(ctx context.Context, self int, r *mpcsign.Run) {
	tr.runs[self], tr.results[self] = r, make(chan result, 1)
	if tr.nonce != nil {
		injectNonces(tr.engines[self].signer, tr.nonce)
	}
	if tr.adjust != nil {
		tr.adjust(tr.engines[self].signer)
	}
	tr.loops.Go(func() {
		if self == 0 {
			_ = r.Lead(ctx) // kept in r.Err
			return
		}
		_ = r.Follow(ctx, func(_ context.Context, name []byte) (mpcsign.Job, error) {
			job := tr.job(self, name)
			job.Done = func(signature []byte, err error) { tr.results[self] <- result{signature, err} }
			if tr.resolve != nil {
				return tr.resolve(self, job)
			}
			return job, nil
		})
	})
}

// injectNonces makes party 0 input the bits of each nonce, which are otherwise random.
func injectNonces(s *signer, nonce func(attempt int) []mldsa.Poly) {
	next := 0
	s.random = func(ctx context.Context, width, lanes int) (engine.Word, error) {
		r := uniformPolys(s.L, mldsa.Element(s.Gamma1))
		mldsa.Sub(r, r, nonce(next))
		next++
		room, err := s.e.Reserve(ctx, width, lanes)
		if err != nil {
			return nil, err
		}
		return room[0].Wires(), s.e.Assign(ctx, engine.Input(room[0], lanesOf(r)))
	}
}

// job returns a party's part in the job that signs the μ in name.
func (tr *trial) job(party int, name []byte) mpcsign.Job {
	job := mpcsign.Job{Name: name}
	copy(job.Mu[:], name)
	if tr.perJob {
		job.Share = &tr.shares[party]
	}
	return job
}

// try signs μ, and returns every party's result.
func (tr *trial) try(t testing.TB, μ [mldsa.MuSize]byte) []result {
	t.Helper()
	results := make([]result, tr.parties)
	results[0].signature, results[0].err = tr.runs[0].Sign(t.Context(), tr.job(0, μ[:]))
	for i := 1; i < tr.parties; i++ {
		select {
		case results[i] = <-tr.results[i]:
		case <-tr.runs[i].Done():
			select {
			case results[i] = <-tr.results[i]:
			default:
				results[i].err = tr.runs[i].Err()
			}
		}
	}
	return results
}

// sign signs μ, and requires one valid signature at every party.
func (tr *trial) sign(t testing.TB, μ [mldsa.MuSize]byte) []byte {
	t.Helper()
	results := tr.try(t, μ)
	for party, got := range results {
		if got.err != nil || !slices.Equal(got.signature, results[0].signature) {
			t.Fatalf("party %d has no signature, or not the leader's: %v", party, got.err)
		}
	}
	must(t, tr.key.Public.VerifyMu(&μ, results[0].signature))
	return results[0].signature
}

// fill fills every party's pool.
func (tr *trial) fill(t testing.TB) {
	t.Helper()
	must(t, tr.runs[0].Fill(t.Context()))
	for _, r := range tr.runs {
		must(t, r.WaitFull(t.Context()))
	}
}

func (tr *trial) stop() {
	for _, r := range tr.runs {
		if r != nil {
			r.Close()
		}
	}
	tr.loops.Wait()
}
