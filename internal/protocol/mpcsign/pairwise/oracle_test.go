package pairwise

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
)

func reproduce(t *testing.T, tr *trial, c *mldsatest.Case) {
	t.Helper()
	defer tr.stop()
	if !bytes.Equal(tr.mustStart(t).sign(t, c.Mu), c.Signature) {
		t.Errorf("%s: a valid signature, but not the standard's", c.Name)
	}
	if got, want := tr.runs[0].Stats().Tried, len(c.Verdicts()); got != int64(want) {
		t.Errorf("%s: %d attempts, want %d", c.Name, got, want)
	}
}

// secondTryCase returns a case with one rejection.
func secondTryCase(t *testing.T, p *mldsa.Params) *mldsatest.Case {
	t.Helper()
	for n := 0; ; n++ {
		if c := mldsatest.StdCase(t, p, n); len(c.Verdicts()) == 2 {
			return c
		}
	}
}

func TestRealStackGivesCryptoMLDSASignature(t *testing.T) {
	for i, p := range mldsa.AllParams() {
		for _, parties := range []int{2, 3} {
			t.Run(fmt.Sprintf("%s/%d", p, parties), func(t *testing.T) {
				c := secondTryCase(t, p)
				tr := caseTrial(c, parties)
				tr.real = true
				if (i+parties)%2 == 1 {
					tr.evaluation = engine.Garbled
				}
				reproduce(t, tr, c)
			})
		}
	}
}

// The default run takes every 57th case, and the long one all.
func TestACVPSigGen(t *testing.T) {
	for i, c := range mldsatest.SigGenCases(t) {
		if long || i%57 == 0 {
			t.Run(c.Name, func(t *testing.T) { reproduce(t, caseTrial(c, 2), c) })
		}
	}
}

// An attempt can pass the circuit and still have too many hints.
func TestRejectionByTheHintGoesOnToTheNextAttempt(t *testing.T) {
	for n := 0; ; n++ {
		c := mldsatest.StdCase(t, mldsa.MLDSA44, n)
		if verdicts := c.Verdicts(); len(verdicts) > 1 && len(verdicts) < 5 && verdicts[0] {
			for _, width := range []int{1, 4} {
				tr := caseTrial(c, 2)
				tr.width, tr.batch = width, width
				reproduce(t, tr, c)
			}
			return
		}
	}
}

func TestEveryModeAndSizeGivesTheSameSignature(t *testing.T) {
	c := secondTryCase(t, mldsa.MLDSA44)
	modes := []*trial{{parties: 2, evaluation: engine.Garbled, perJob: true}}
	if long {
		modes = append(modes, &trial{parties: 5, evaluation: engine.Layered}, &trial{parties: 4, evaluation: engine.Garbled, perJob: true})
	}
	for _, mode := range modes {
		tr := caseTrial(c, mode.parties)
		tr.evaluation, tr.perJob = mode.evaluation, mode.perJob
		tr.width, tr.batch = 2, 2
		reproduce(t, tr, c)
	}
}

func TestGateCounts(t *testing.T) {
	for _, p := range mldsa.AllParams() {
		for _, parties := range []int{2, 3, 5, 7, 11, 16, 32} {
			g := CountGates(p, parties)
			t.Logf("%s, %d parties: %+v, %d an attempt, %d MiB", p, parties, g, g.Prepare+g.Respond, Estimate(p, parties, 0, 0)>>20)
		}
	}
	if g := CountGates(mldsa.MLDSA65, 2); g.Prepare+g.Respond > 230_000 {
		t.Errorf("an attempt takes %+v AND gates", g)
	}
}
