package pairwise

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/mpc/pairwise/ot"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/gadget"
)

// A cheat is party 1's deviation in one signature, and what party 0 must report.
// The packages below have tables of their own, with more ways to fail each check.
type cheat struct {
	name    string
	parties []int
	real    bool
	// frame changes what the cheater sends to party 0. The stage is the last
	// thing that the cheater has done.
	frame func(at stage, frame []byte)
	// input changes a private input of the cheater's.
	input func(s *signer, width int, values []uint32)
	check abort.Check
	// joint is set if the check names the cheater only when there is no third party.
	joint bool
	// opened is what party 0 has rightly opened before it stops.
	opened []string
}

// A stage counts the cheater's frames to party 0 since its latest private input,
// or since the start of a Stage.
type stage struct {
	input  string
	frames int
}

// inputName tells the private inputs apart by their shapes, in ML-DSA-65.
func inputName(s *signer, width, lanes int) string {
	return map[[2]int]string{
		{s.σBits, s.keyLanes}: "σ", {gadget.Width, s.keyLanes}: "a",
		{gadget.Width, s.yLanes}: "y", {gadget.Width, s.wLanes}: "v", {s.uBits, s.keyLanes}: "U",
	}[[2]int{width, lanes}]
}

// engineTrailer is the transcript hash and the step that end the engine's frames.
const engineTrailer = 33

// flipStep flips bits in the first frame of a step of the preprocessing.
func flipStep(step auth.Step, positions func(size int) []int) func(stage, []byte) {
	done := false
	return func(_ stage, frame []byte) {
		if !done && bytes.HasSuffix(frame, []byte(step)) {
			done = true
			for _, i := range positions(len(frame) - len(step)) {
				frame[i] ^= 2
			}
		}
	}
}

func first(int) []int { return []int{0} }

// spread picks so many places that some of them matter, whatever the peer's secrets are.
func spread(size int) (positions []int) {
	for i := 0; i < size; i += size/211 + 1 {
		positions = append(positions, i)
	}
	return positions
}

// flipAfter flips a bit in the frame that comes so many after the one with a
// private input. A negative position counts back from the trailer.
func flipAfter(input string, frames, position int) func(stage, []byte) {
	return func(at stage, frame []byte) {
		if at == (stage{input, frames}) {
			if position < 0 {
				frame[position+len(frame)-engineTrailer] ^= 1
			} else {
				frame[position] ^= 1
			}
		}
	}
}

// flipSized flips a bit in the first frame of the engine with a body of that size.
func flipSized(size, position int) func(stage, []byte) {
	done := false
	return func(_ stage, frame []byte) {
		if !done && len(frame) == size+engineTrailer {
			done = true
			frame[position] ^= 1
		}
	}
}

func addTo(input string, lane int, x uint32) func(*signer, int, []uint32) {
	return func(s *signer, width int, values []uint32) {
		if inputName(s, width, len(values)) == input {
			values[lane] = (values[lane] + x) % (1 << width)
		}
	}
}

func cheats(p *mldsa.Params) []cheat {
	both, two, three := []int{2, 3}, []int{2}, []int{3}
	loaded := []string{labelShort}
	challenged := []string{labelShort, labelW1}
	accepted := []string{labelShort, labelW1, labelAccept}
	const macTag = 16
	return []cheat{
		{name: "a flipped OT column", parties: two, real: true, frame: flipStep(auth.StepCorrections, spread), check: ot.CheckColumns},
		{name: "a false sum in the check for one Δ", parties: three, real: true, frame: flipStep(auth.StepKeyMask, first), check: auth.CheckOneΔ, joint: true},
		{name: "a coin that is not the one promised", parties: two, real: true, frame: flipStep(auth.StepCoinOpen, first), check: auth.CheckCommitment},
		{name: "a bad triple", parties: two, real: true, frame: flipStep(auth.StepHalfGates, spread), check: auth.CheckTriple, joint: true},

		{name: "a bad MAC on an AND gate", parties: both, frame: flipAfter("y", 1, -macTag), check: engine.CheckGateMAC, opened: loaded},
		{name: "a false share at an AND gate", parties: two, frame: flipAfter("y", 5, 0), check: engine.CheckGateMAC, opened: loaded},
		{name: "a split broadcast of f", parties: three, frame: flipAfter("v", 0, 0), check: engine.CheckBroadcast, joint: true, opened: loaded},
		{name: "a wrong f", parties: two, frame: flipAfter("a", 0, 0), check: proof.CheckRelation},
		{name: "a wrong f in the copy of σ_i", parties: two, frame: flipAfter("U", 0, -macTag-1), check: engine.CheckPrivateMAC, opened: challenged},
		{name: "a wrong d_k", parties: both, check: proof.CheckDifferences,
			frame: flipSized(proof.DifferencesSize(gadget.Width*(p.K+p.L)*mldsa.N), 400)},
		{name: "a wrong Δ'", parties: both, frame: flipAfter("U", 2, -proof.RevealSize), check: proof.CheckKey, opened: challenged},
		{name: "a false share of w1", parties: both, frame: flipAfter(string(mpcsign.Responding), 0, 7), check: engine.CheckOutputMAC, opened: loaded},

		{name: "a key share that is not the one behind its image", parties: both, input: addTo("a", 3, 1), check: proof.CheckRelation},
		{name: "a wrong v_i", parties: both, input: addTo("v", 1535, 1), check: proof.CheckRelation, opened: loaded},
		{name: "a wrong U_i", parties: both, input: addTo("U", 0, 1), check: proof.CheckRelation, opened: challenged},
		{name: "a U_i wrong only in bits that the circuit ignores", parties: two, input: addTo("U", 2815, 1<<9), check: proof.CheckRelation, opened: challenged},
		{name: "a wrong z share", parties: both, frame: flipSized(p.L*mldsa.PolySize, 0), check: mpcsign.CheckResponse, joint: true, opened: accepted},
		{name: "a z share that is not below q", parties: two, check: abort.Malformed, opened: accepted, frame: func(_ stage, frame []byte) {
			if len(frame) == p.L*mldsa.PolySize+engineTrailer {
				frame[2] |= 0x80
			}
		}},
		{name: "an answer to another order", parties: two, frame: flipSized(33+p.K*mldsa.PolySize, 0), check: engine.CheckAgreement},
		{name: "a refusal toward one party only", parties: three, frame: flipSized(33+p.K*mldsa.PolySize, 32), check: engine.CheckBroadcast, joint: true},
		{name: "two images of one share", parties: three, frame: flipSized(33+p.K*mldsa.PolySize, 33), check: engine.CheckBroadcast, joint: true},
	}
}

// A lingering connection takes frames after its peer has hung up, so that a
// party reaches the frame that fails its check.
type lingering struct{ link.Conn }

func (l lingering) Send(ctx context.Context, frame []byte) error {
	if err := l.Conn.Send(ctx, frame); !errors.Is(err, link.ErrClosed) {
		return err
	}
	return nil
}

// play runs the cheat, and returns party 0's error and the outputs that it has.
func (c cheat) play(t *testing.T, tr *trial, μ [mldsa.MuSize]byte) (opened []string, err error) {
	var mu sync.Mutex
	var at stage
	tr.real, tr.perJob, tr.meshes = c.real, true, link.Meshes(tr.parties)
	for _, m := range tr.meshes {
		for _, peer := range m.Peers() {
			m.Conns[peer] = lingering{m.Conns[peer]}
		}
	}
	tr.meshes[1] = linktest.Tamper(tr.meshes[1], func(to, _ int, frame []byte) ([]byte, bool) {
		mu.Lock()
		defer mu.Unlock()
		if to == 0 && c.frame != nil {
			c.frame(at, frame)
			at.frames++
		}
		return frame, true
	})
	tr.adjust = func(s *signer) {
		if s.mesh.Self == 1 {
			s.inputs = func(to engine.Reservation, values []uint32) []engine.Assignment {
				mu.Lock()
				defer mu.Unlock()
				width := len(to[0].Wires())
				if at = (stage{input: inputName(s, width, len(values))}); c.input != nil {
					c.input(s, width, values)
				}
				return inputs(to, values)
			}
		}
	}
	tr.resolve = func(party int, job mpcsign.Job) (mpcsign.Job, error) {
		if party == 1 {
			job.Progress = func(p mpcsign.Progress) {
				mu.Lock()
				defer mu.Unlock()
				at = stage{input: string(p.Stage)}
			}
		}
		return job, nil
	}
	tr.observe = func(o engine.Opening) {
		if o.Kind == engine.OpenedOutput {
			opened = slices.Compact(append(opened, o.Label))
		}
	}
	defer tr.stop()
	if errs := tr.start(t); errs[0] != nil {
		return nil, errs[0]
	}
	signature, err := tr.runs[0].Sign(t.Context(), tr.job(0, μ[:]))
	if signature != nil {
		t.Error("the cheat went unnoticed")
		return opened, err
	}
	<-tr.runs[0].Done()
	if s := tr.runs[0].Stats(); s.Ready+s.ReadyLoads != 0 {
		t.Errorf("the run has kept its pool: %+v", s)
	}
	if _, again := tr.runs[0].Sign(t.Context(), tr.job(0, μ[:])); !errors.Is(again, err) {
		t.Errorf("the run goes on: %v", again)
	}
	return opened, err
}

func TestCheats(t *testing.T) {
	p := mldsa.MLDSA65
	signing := firstTryCase(t, p)
	for i, c := range cheats(p) {
		for _, parties := range c.parties {
			t.Run(fmt.Sprintf("%s/%d", c.name, parties), func(t *testing.T) {
				c := cheats(p)[i] // with fresh state
				opened, err := c.play(t, caseTrial(signing, parties), signing.Mu)
				want := abort.Error{Check: c.check, Peer: 1}
				if c.joint && parties > 2 {
					want.Peer = abort.Unknown
				}
				if got, ok := abort.As(err); !ok || *got != want {
					t.Errorf("got %v, want %v", err, &want)
				}
				if !slices.Equal(opened, c.opened) {
					t.Errorf("opened %q, want %q", opened, c.opened)
				}
			})
		}
	}
}

// kernelVector returns (e1, −A·e1), where e1 is x in one coefficient.
func kernelVector(pk *mldsa.PublicKey, x mldsa.Element) mldsa.AdditiveShare {
	e := pk.Params().NewAdditiveShare()
	e.S1[1][2] = x
	mldsa.Sub(e.S2, e.S2, pk.Image(e))
	return e
}

// Whether a wrong share is refused, and at which step, must not depend on the key.
func TestWrongShareIsRefusedAtOneStepForEveryKey(t *testing.T) {
	p := mldsa.MLDSA44
	for n := range 3 {
		c := firstTryCase(t, p)
		c.Key = mldsa.NewKeyFromSeed(p, &[32]byte{byte(n)})
		offBy := func(x mldsa.Element) mldsa.AdditiveShare {
			e := p.NewAdditiveShare()
			e.S2[3][255] = x
			return e
		}
		var opened []string
		tr := &trial{key: c.Key, parties: 2 + n/2, perJob: true, evaluation: engine.Layered, observe: func(o engine.Opening) {
			if o.Kind == engine.OpenedOutput || o.Kind == engine.OpenedPrivateOutput {
				opened = append(opened, o.Label)
			}
		}}
		tr.mustStart(t)
		for name, wrong := range map[string]struct {
			by     mldsa.AdditiveShare
			opened []string
		}{
			"1":               {by: offBy(1)},
			"η":               {by: offBy(mldsa.Element(p.Eta))},
			"a kernel vector": {by: kernelVector(c.Key.Public, 1), opened: []string{labelShort}},
		} {
			opened = nil
			tr.shares[1].AddScaled(wrong.by, 1)
			for party, got := range tr.try(t, c.Mu) {
				_, byImage := errors.AsType[*mpcsign.ImageError](got.err)
				if !errors.Is(got.err, mpcsign.ErrLoadRefused) || byImage != (wrong.opened == nil) {
					t.Errorf("key %d, off by %s: party %d has %v", n, name, party, got.err)
				}
			}
			if !slices.Equal(opened, wrong.opened) {
				t.Errorf("key %d, off by %s: opened %q, want %q", n, name, opened, wrong.opened)
			}
			tr.shares[1].AddScaled(wrong.by, mldsa.Q-1)
		}
		if n == 0 {
			tr.sign(t, c.Mu) // the run has outlived the refusals
		}
		tr.stop()
	}
}

func TestRunWithAWrongShareDoesNotStart(t *testing.T) {
	c := firstTryCase(t, mldsa.MLDSA44)
	tr := caseTrial(c, 2)
	tr.shares = additiveShares(t, mldsa.MLDSA44, c.Key.Secret, 2)
	tr.shares[0].AddScaled(kernelVector(c.Key.Public, 1), 1)
	for party, err := range tr.start(t) {
		if !errors.Is(err, mpcsign.ErrLoadRefused) {
			t.Errorf("party %d: %v", party, err)
		}
	}
}

// A party may input x + q in place of x. That must change nothing, since a
// circuit that went wrong on it could do so for some keys only.
func TestNonCanonicalInputsChangeNothing(t *testing.T) {
	c := secondTryCase(t, mldsa.MLDSA65)
	for _, parties := range []int{2, 3} {
		tr := caseTrial(c, parties)
		p := c.Key.Public.Params()
		// Every party but the last has a key share of zeros, and draws its y_i as zeros.
		tr.perJob, tr.shares = true, slices.Repeat([]mldsa.AdditiveShare{p.NewAdditiveShare()}, parties)
		tr.shares[parties-1] = mldsa.AdditiveShare(c.Key.Secret)
		raised := map[string]int{}
		tr.adjust = func(s *signer) {
			if s.mesh.Self < s.last() {
				s.inputs = func(to engine.Reservation, values []uint32) []engine.Assignment {
					name := inputName(s, len(to[0].Wires()), len(values))
					if name == "y" {
						clear(values)
					}
					for i := 0; i < len(values) && len(to[0].Wires()) == gadget.Width; i++ {
						if values[i] += mldsa.Q; s.mesh.Self == 0 {
							raised[name]++
						}
					}
					return inputs(to, values)
				}
			}
		}
		reproduce(t, tr, c)
		if raised["a"] == 0 || raised["y"] == 0 || raised["v"] == 0 {
			t.Errorf("raised only %v", raised)
		}
	}
}
