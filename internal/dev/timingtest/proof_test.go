package timingtest_test

import (
	"math/rand/v2"
	"testing"

	"github.com/quorate/quorate/internal/dev/timingtest"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof/prooftest"
)

const (
	width, lanes = 16, 64
	proofSamples = 50_000
)

// proverSubject is every step of the linear proof's prover, on the secret bits r.
func proverSubject(t *testing.T, extra func(r block.Bits)) timingtest.Subject {
	t.Helper()
	r, f := block.NewBits(width*lanes), block.NewBits(width*lanes)
	return func(keep uint64) func() {
		for i := range width * lanes / 64 {
			r[i], f[i] = rand.Uint64()&keep, rand.Uint64()
		}
		work, err := prooftest.New(r, f, width, lanes).ProverWork()
		if err != nil {
			t.Fatal(err)
		}
		return func() {
			if err := work(); err != nil {
				t.Fatal(err)
			}
			extra(r)
		}
	}
}

func TestTimingLinearProof(t *testing.T) {
	timingtest.Constant(t, proofSamples, proverSubject(t, func(block.Bits) {}))
}

var leakSink int

// The control is the prover with one slip: it branches on a quarter of its bits.
func TestTimingLinearProofLeakyControl(t *testing.T) {
	timingtest.Leaky(t, proofSamples, proverSubject(t, func(r block.Bits) {
		for k := range width * lanes / 4 {
			if r.Get(k) == 1 {
				leakSink++
			}
		}
	}))
}
