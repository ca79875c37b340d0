package pairwise

import (
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine/enginetest"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/gadget"
)

// A ledger lists what a run opens. Neighbours of one kind make one line.
type ledger struct {
	lines []string
	last  string
	bits  int

	outputs      map[string][]byte // by label
	masked, ones int               // of the bits opened under one-time masks
}

func (l *ledger) observe(o engine.Opening) {
	name := o.Label
	switch o.Kind {
	case engine.OpenedOutput:
		l.outputs[o.Label] = append(l.outputs[o.Label], o.Value...)
	case engine.OpenedMessage:
	case engine.OpenedInput, engine.OpenedPrivateOutput, engine.OpenedGate:
		l.masked += o.Bits
		for _, b := range o.Value {
			l.ones += bits.OnesCount8(b)
		}
		if o.Kind == engine.OpenedGate {
			return
		}
		name = map[engine.OpeningKind]string{engine.OpenedInput: "masked input", engine.OpenedPrivateOutput: "masked output"}[o.Kind]
	}
	if name == l.last {
		l.lines = l.lines[:len(l.lines)-1]
	} else {
		l.last, l.bits = name, 0
	}
	l.bits += o.Bits
	l.lines = append(l.lines, fmt.Sprintf("%s: %d", name, l.bits))
}

// TestOpenedValues compares all that a run opens, in order and to the bit, with
// the table in docs/protocol/mpc.md. The signature takes two attempts.
func TestOpenedValues(t *testing.T) {
	const key, y, w = 2816, 1280, 1536 // coefficients
	c := secondTryCase(t, mldsa.MLDSA65)
	for n, evaluation := range map[int]engine.Evaluation{2: engine.Garbled, 3: engine.Layered} {
		l := &ledger{outputs: map[string][]byte{}}
		tr := caseTrial(c, n)
		tr.evaluation, tr.observe, tr.config = evaluation, l.observe, mpcsign.Config{Attempts: 2, Manual: true}
		tr.batch = 2
		tr.mustStart(t).fill(t)
		tr.sign(t, c.Mu)
		tr.stop()

		line := func(name string, bits int) string { return fmt.Sprintf("%s: %d", name, bits) }
		const injected = 20 * y // the nonce, which only a test inputs
		answer := line(labelAnswer, n*33*8)
		respond := []string{line(labelW1, 4*w), line("masked input", n*16*key), line(labelAccept, 1)}
		want := slices.Concat([]string{
			line(labelSettings, n*16*8),
			// Load
			line(labelImage, n*24*w),
			line("masked input", (n-1)*9*key+n*23*key), // σ_i, a_i
			line(labelShort, 1),
			line("masked output", 9*key), // the last σ_i
			// Prepare, twice side by side
			answer,
			line("masked input", 2*(injected+(n-1)*23*y)), // y_i
			line("masked output", 2*23*y),                 // the last y_i
			line("masked input", 2*n*23*w),                // v_i
			line("masked output", 2*n*9*key),              // copies of σ_i
			// Respond, twice
			answer,
		}, respond, respond, []string{line(labelZ, n*24*y)})
		if !slices.Equal(l.lines, want) {
			t.Errorf("%d parties opened\n%q, want\n%q", n, l.lines, want)
		}
		if got := l.outputs; !slices.Equal(got[labelAccept], []byte{0, 1}) || !slices.Equal(got[labelW1], plainW1(c, 2)) {
			t.Errorf("%d parties: the verdicts %v, or w1, are not those of FIPS 204", n, got[labelAccept])
		}
		if bias := math.Abs(2*float64(l.ones)-float64(l.masked)) / float64(l.masked); bias > 0.02 {
			t.Errorf("%d parties: %d of %d masked bits are set", n, l.ones, l.masked)
		}
	}
}

// plainW1 returns the bit planes of HighBits(A·y) for the first attempts of c.
func plainW1(c *mldsatest.Case, attempts int) (out []byte) {
	p := c.Key.Public.Params()
	for i := range attempts {
		w := make([]mldsa.Poly, p.K)
		c.Key.Public.Mul(w, c.Nonce(i))
		p.HighBits(w, w)
		for _, plane := range circuit.Planes(mldsa.Flat(w), p.W1Bits()) {
			for lane := 0; lane < p.K*mldsa.N; lane += 8 {
				out = append(out, byte(plane[lane/64]>>(lane%64)))
			}
		}
	}
	return out
}

// An opening shows each party's share, which must tell no more than the sum.
func TestOpenedWiresHideTheirShares(t *testing.T) {
	for _, p := range mldsa.AllParams() {
		for parties := 2; parties <= 7; parties++ {
			c := newCircuits(p, parties)
			for name, opened := range map[string]struct {
				*circuit.Circuit
				wires int
			}{
				"load": {c.load, 1 + c.σBits}, "nonce": {c.nonce, gadget.Width}, "decompose": {c.decompose, p.W1Bits()}, "respond": {c.respond, 1},
			} {
				if !enginetest.SafeToOpen(opened.Circuit, opened.Outputs[:opened.wires]) {
					t.Errorf("%s, %d parties: the outputs of %s", p, parties, name)
				}
			}
		}
	}
}

// TestZIsUniformAndAttemptsAreFIPS204s signs with the signer's own nonces, from
// the seeded ideal source, so its figures are the same in every run.
func TestZIsUniformAndAttemptsAreFIPS204s(t *testing.T) {
	means, signatures := map[*mldsa.Params]float64{mldsa.MLDSA65: 5.1}, 12
	if long {
		means[mldsa.MLDSA44], means[mldsa.MLDSA87], signatures = 4.25, 3.85, 200
	}
	for p, mean := range means {
		t.Run(p.Name, func(t *testing.T) { checkDistribution(t, p, mean, signatures) })
	}
}

func checkDistribution(t *testing.T, p *mldsa.Params, mean float64, signatures int) {
	t.Helper()
	const bins = 64
	var high, low [bins]float64
	z, bound := make([]mldsa.Poly, p.L), p.Gamma1-p.Beta
	tr := &trial{key: mldsatest.StdCase(t, p, 0).Key, parties: 2, evaluation: engine.Layered}
	tr.observe = func(o engine.Opening) {
		if o.Label != labelZ {
			return
		}
		share := make([]mldsa.Poly, p.L)
		if mldsa.Unpack(share, o.Value) != nil {
			t.Error("a share of z is malformed")
		}
		if mldsa.Add(z, z, share); o.Party == 1 {
			for _, x := range mldsa.Flat(z) {
				offset := int(x.Centered()) + bound - 1
				high[offset*bins/(2*bound-1)]++
				low[offset%bins]++
			}
			clear(z)
		}
	}
	tr.mustStart(t)
	for i := range signatures {
		tr.sign(t, [64]byte{byte(i), byte(i >> 8)})
	}
	tr.stop()

	// With 63 degrees of freedom, χ² is above 120 twice in 100,000 runs.
	got, χHigh, χLow := float64(tr.runs[0].Stats().Tried)/float64(signatures), chiSquared(high[:]), chiSquared(low[:])
	t.Logf("%s: %.2f attempts a signature; χ² = %.0f by the high bits of z, %.0f by the low", p, got, χHigh, χLow)
	if χHigh > 120 || χLow > 120 {
		t.Errorf("%s: z is not uniform", p)
	}
	if deviation := math.Sqrt(mean * (mean - 1) / float64(signatures)); math.Abs(got-mean) > 3*deviation {
		t.Errorf("%s: %.2f attempts a signature, want %.2f ± %.2f", p, got, mean, 3*deviation)
	}
}

func chiSquared(counts []float64) (χ float64) {
	expected := 0.0
	for _, c := range counts {
		expected += c / float64(len(counts))
	}
	for _, c := range counts {
		χ += (c - expected) * (c - expected) / expected
	}
	return χ
}

// In the clear, the same circuits can take enough attempts for a close figure.
func TestCircuitsAcceptAtFIPS204sRate(t *testing.T) {
	const attempts = 1500
	for p, mean := range map[*mldsa.Params]float64{mldsa.MLDSA44: 4.25, mldsa.MLDSA65: 5.1, mldsa.MLDSA87: 3.85} {
		c, rng := newCircuits(p, 2), rand.New(rand.NewPCG(2, 0))
		uniform := func(wires, lanes int) (planes []circuit.Plain) {
			for range wires {
				plane := circuit.NewPlain(lanes)
				for i := range plane {
					plane[i] = rng.Uint64()
				}
				planes = append(planes, plane)
			}
			return planes
		}
		// The rate is the same for any c·s within ±β.
		u := make([]uint32, c.keyLanes)
		for i := range u {
			u[i] = uint32(rng.IntN(2*p.Beta+1) - p.Beta)
		}
		shares := slices.Concat(circuit.Planes(u, c.σBits), circuit.Planes(make([]uint32, c.keyLanes), c.σBits))

		accepted := 0
		for range attempts {
			yEdge := c.nonce.Eval(uniform(c.nonce.Inputs, c.yLanes))[gadget.Width:]
			wEdge := c.decompose.Eval(uniform(c.decompose.Inputs, c.wLanes))[p.W1Bits():]
			for i := range yEdge {
				yEdge[i] = slices.Concat(yEdge[i], wEdge[i])
			}
			accepted += int(c.respond.Eval(append(yEdge, shares...))[0].Lane(0))
		}
		if want := attempts / mean; math.Abs(float64(accepted)-want) > 3*math.Sqrt(want*(1-1/mean)) {
			t.Errorf("%s: %d of %d attempts accepted, want about %.0f", p, accepted, attempts, want)
		}
	}
}
