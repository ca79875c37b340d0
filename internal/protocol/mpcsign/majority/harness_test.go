package majority

import (
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	mpc "github.com/quorate/quorate/internal/mpc/majority"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

var long = os.Getenv("QUORATE_LONG") == "1"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A dealt key has 2T signers, of which the second is left out of every run.
type dealt struct {
	manifest *group.Manifest
	signers  []int
	shares   []*group.Share // by party
}

func deal(t testing.TB, key *mldsa.PrivateKey, threshold int) dealt {
	t.Helper()
	all, err := group.Deal(group.Plan{Profile: group.ProfileMPC, Threshold: threshold, Signers: 2 * threshold}, key)
	must(t, err)
	d := dealt{manifest: all.Manifest, shares: slices.Delete(all.Shares(), 1, 2)}
	for _, share := range d.shares {
		d.signers = append(d.signers, share.Index)
	}
	return d
}

// A trial is a run among parties in this process. Set its options, then call start.
type trial struct {
	dealt
	config mpcsign.Config
	pace   *mpcsign.Pace // nil follows the round trip, as in production
	meshes []link.Mesh
	nonce  func(attempt int) []mldsa.Poly

	runs    []*mpcsign.Run
	engines []*trialEngine
	ends    []error // why each party's run ended, after stop
	loops   sync.WaitGroup
}

// An opening is a value that a party has given out its shares of.
type opening struct {
	label string
	bits  int
}

// A trialEngine is a signer with the trial's pace, which remembers what it has done.
type trialEngine struct {
	*signer
	pace *mpcsign.Pace

	mu         sync.Mutex
	opened     []opening
	attempts   []*attempt
	signatures [][]byte
}

func (e *trialEngine) Pace(roundTrip time.Duration) mpcsign.Pace {
	if e.pace != nil {
		return *e.pace
	}
	return e.signer.Pace(roundTrip)
}

func (e *trialEngine) Prepare(ctx context.Context, count int, k mpcsign.Key) ([]mpcsign.Attempt, error) {
	attempts, err := e.signer.Prepare(ctx, count, k)
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, a := range attempts {
		e.attempts = append(e.attempts, a.(*attempt))
	}
	return attempts, err
}

func (e *trialEngine) Respond(ctx context.Context, attempts []mpcsign.Attempt, k mpcsign.Key, μ *[mldsa.MuSize]byte) ([]byte, int, error) {
	signature, rejected, err := e.signer.Respond(ctx, attempts, k, μ)
	if signature != nil {
		e.signatures = append(e.signatures, signature)
	}
	return signature, rejected, err
}

func (e *trialEngine) observe(label string, bits int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.opened = append(e.opened, opening{label, bits})
}

func (e *trialEngine) openings() []opening {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Clone(e.opened)
}

// hasOpened returns the first of the labels that the party has opened, or "".
func (e *trialEngine) hasOpened(labels ...string) string {
	for _, o := range e.openings() {
		if slices.Contains(labels, o.label) {
			return o.label
		}
	}
	return ""
}

func (tr *trial) newEngine(ctx context.Context, online, refills link.Mesh) (*trialEngine, error) {
	s, err := newSigner(ctx, online, refills, tr.config, tr.manifest, tr.signers, tr.shares[online.Self])
	if err != nil {
		return nil, err
	}
	e := &trialEngine{signer: s, pace: tr.pace}
	s.online.Observe, s.refills.Observe = e.observe, e.observe
	if next := 0; tr.nonce != nil {
		s.nonceBits = func(job *mpc.Job, width, lanes int) []mpc.Bits {
			var r []uint32
			for ; len(r) < lanes; next++ {
				for _, y := range mldsa.Flat(tr.nonce(next)) {
					r = append(r, uint32(int32(s.Gamma1)-y.Centered()))
				}
			}
			wires := make([]mpc.Bits, width)
			for i, plane := range mpc.Planes(r, width) {
				wires[i] = s.run.NewBits(lanes)
				s.run.AddPublicBits(wires[i], plane)
			}
			return wires
		}
	}
	tr.engines[online.Self] = e
	return e, nil
}

// start starts every party, and returns the errors of those that could not.
func (tr *trial) start(t testing.TB) []error {
	n := len(tr.signers)
	if tr.meshes == nil {
		tr.meshes = link.Meshes(n)
	}
	tr.config.Key = tr.manifest.Key
	tr.runs, tr.engines, tr.ends = make([]*mpcsign.Run, n), make([]*trialEngine, n), make([]error, n)
	t.Cleanup(tr.stop)
	return linktest.Run(tr.meshes, func(m link.Mesh) error {
		r, err := mpcsign.StartConcurrent(t.Context(), m, tr.config, func(ctx context.Context, online, refills link.Mesh) (mpcsign.ConcurrentEngine, error) {
			return tr.newEngine(ctx, online, refills)
		})
		if tr.runs[m.Self], tr.ends[m.Self] = r, err; err != nil {
			return err
		}
		tr.loops.Go(func() {
			if m.Self == 0 {
				tr.ends[0] = r.Lead(context.Background())
				return
			}
			tr.ends[m.Self] = r.Follow(context.Background(), func(_ context.Context, μ []byte) (mpcsign.Job, error) {
				return mpcsign.Job{Mu: [mldsa.MuSize]byte(μ)}, nil
			})
		})
		return nil
	})
}

func (tr *trial) mustStart(t testing.TB) *trial {
	t.Helper()
	must(t, errors.Join(tr.start(t)...))
	return tr
}

func (tr *trial) stop() {
	for _, r := range tr.runs {
		if r != nil {
			r.Close()
		}
	}
	tr.loops.Wait()
}

func (tr *trial) sign(t testing.TB, μ [mldsa.MuSize]byte) []byte {
	t.Helper()
	signature, err := tr.runs[0].Sign(t.Context(), mpcsign.Job{Name: μ[:], Mu: μ})
	must(t, err)
	must(t, tr.manifest.Key.VerifyMu(&μ, signature))
	return signature
}

// A party is an engine with no Run above it, so that a test can make calls that no
// Run would.
type party struct {
	*trialEngine
	key   mpcsign.Key
	fresh []mpcsign.Attempt
}

// bareParties loads the key, and prepares batches of those sizes.
func (tr *trial) bareParties(t testing.TB, batches ...int) []*party {
	t.Helper()
	n := len(tr.signers)
	parties, refills := make([]*party, n), link.Meshes(n)
	tr.engines = make([]*trialEngine, n)
	must(t, errors.Join(linktest.Run(link.Meshes(n), func(m link.Mesh) (err error) {
		p := new(party)
		if p.trialEngine, err = tr.newEngine(t.Context(), m, refills[m.Self]); err != nil {
			return err
		}
		if p.key, err = p.Load(t.Context()); err != nil {
			return err
		}
		for _, count := range batches {
			attempts, err := p.Prepare(t.Context(), count, p.key)
			if err != nil {
				return err
			}
			p.fresh = append(p.fresh, attempts...)
		}
		parties[m.Self] = p
		return nil
	})...))
	return parties
}

// together has all parties do something at once, and returns their errors.
func together(parties []*party, do func(self int, p *party) error) []error {
	var meshes []link.Mesh
	for _, p := range parties {
		meshes = append(meshes, p.mesh)
	}
	return linktest.Run(meshes, func(m link.Mesh) error { return do(m.Self, parties[m.Self]) })
}

// caseTrial returns a trial that must reproduce c, with no work done ahead.
func caseTrial(d dealt, c *mldsatest.Case, width int) *trial {
	return &trial{dealt: d, nonce: c.Nonce, pace: &mpcsign.Pace{Width: width, Batch: width}}
}

// caseWith returns a case whose verdicts are as wanted.
func caseWith(t testing.TB, p *mldsa.Params, wanted func(verdicts []bool) bool) *mldsatest.Case {
	t.Helper()
	for n := 0; ; n++ {
		if c := mldsatest.StdCase(t, p, n); wanted(c.Verdicts()) {
			return c
		}
	}
}

// takes returns whether a case has so many attempts, and only the last passes.
func takes(attempts int) func([]bool) bool {
	return func(verdicts []bool) bool {
		return slices.Index(verdicts, true) == attempts-1 && len(verdicts) == attempts
	}
}
