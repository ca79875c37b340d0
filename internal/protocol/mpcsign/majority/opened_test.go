package majority

import (
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/key/mldsa"
	mpc "github.com/quorate/quorate/internal/mpc/majority"
)

// This is the table "What is opened" of docs/protocol/majority.md. In the second
// batch two attempts pass, and only the first gives its z.
func TestOpenedValues(t *testing.T) {
	p := mldsa.MLDSA65
	c := caseWith(t, p, takes(3))
	const width, yLanes, wLanes, lanes, κ = 2, 5 * 256, 6 * 256, 11 * 256, 10
	nonce := func(attempt int) []mldsa.Poly { return c.Nonce(min(attempt, 2)) }

	// The coins of a check count as one entry, whatever their number.
	check := []opening{{mpc.LabelCoin, 0}, {mpc.LabelLastClaim, 3 * 64}}
	batch := slices.Concat([]opening{{labelNonce, width * 23 * yLanes}}, check, []opening{
		{labelW1, width * 4 * wLanes}, {labelδ, width * κ * lanes}, {labelFactors, width * 4 * lanes},
		{labelH, width * 64}, {labelVerdict, width * 64},
	})
	want := slices.Concat(
		[]opening{{"settings", 8 * 16}, {mpc.LabelShamir, 64 * lanes}}, check, []opening{{labelShort, 1}, {labelσ, κ * lanes}},
		[]opening{{"answer", 8 * 33}}, batch, batch, []opening{{labelZ, 23 * yLanes}},
	)
	for threshold := 2; threshold <= 3; threshold++ {
		tr := caseTrial(deal(t, c.Key, threshold), c, width)
		tr.nonce = nonce
		tr.mustStart(t).sign(t, c.Mu)
		tr.stop()
		got := tr.engines[0].openings()
		for i := range got {
			if got[i].label == mpc.LabelCoin {
				got[i].bits = 0
			}
		}
		got = slices.CompactFunc(got, func(a, b opening) bool { return a == b && a.label == mpc.LabelCoin })
		if !slices.Equal(got, want) {
			t.Errorf("T = %d opened\n%v, want\n%v", threshold, got, want)
		}
	}
}
