package majority

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/mpc/circuit"
)

func reproduce(t *testing.T, c *mldsatest.Case, threshold, width int) {
	t.Helper()
	tr := caseTrial(deal(t, c.Key, threshold), c, width)
	tr.pace.Batch = len(c.Verdicts())
	defer tr.stop()
	if !bytes.Equal(tr.mustStart(t).sign(t, c.Mu), c.Signature) {
		t.Errorf("%s: a valid signature, but not the standard's", c.Name)
	}
	if got, want := tr.runs[0].Stats().Tried, len(c.Verdicts()); got != int64(want) {
		t.Errorf("%s: %d attempts, want %d", c.Name, got, want)
	}
}

func TestEverySizeGivesCryptoMLDSASignature(t *testing.T) {
	for _, p := range mldsa.AllParams() {
		c := caseWith(t, p, takes(2))
		for threshold := 2; threshold <= 4; threshold++ {
			t.Run(fmt.Sprintf("%s/%d", p, threshold), func(t *testing.T) { reproduce(t, c, threshold, 2) })
		}
	}
}

// The default run takes a sample of the cases, and the long one all.
func TestACVPSigGen(t *testing.T) {
	cases := mldsatest.SigGenCases(t)
	for threshold, step := range []int{2: 19, 3: 79, 4: 229} {
		for i, c := range cases {
			if step > 0 && (long || i%step == 0) {
				t.Run(fmt.Sprintf("T=%d/%s", threshold, c.Name), func(t *testing.T) { reproduce(t, c, threshold, 1) })
			}
		}
	}
}

// An attempt can pass both range checks and still have too many hints.
func TestRejectionByTheHintGoesOnToTheNextAttempt(t *testing.T) {
	c := caseWith(t, mldsa.MLDSA44, func(verdicts []bool) bool { return len(verdicts) > 1 && len(verdicts) < 5 && verdicts[0] })
	reproduce(t, c, 2, 1)
	reproduce(t, c, 2, 4)
}

func TestGateCounts(t *testing.T) {
	for _, p := range mldsa.AllParams() {
		for threshold := 2; threshold <= 4; threshold++ {
			c := circuitsFor(p, threshold)
			t.Logf("%s, T = %d: %+v in %d layers; %d KiB an attempt, at most %d MiB", p, threshold, c.gates,
				c.nonce.Depth()+c.decompose.Depth(), c.attemptBytes()>>10, Estimate(p, threshold, 1<<16)>>20)
		}
	}
	if g := CountGates(mldsa.MLDSA65, 2); g.Prepare > 410_000 {
		t.Errorf("an attempt takes %+v AND gates", g)
	}
}

// The order of the gates is part of the wire, so a change here needs a new version.
func TestCircuitsArePinned(t *testing.T) {
	var got strings.Builder
	for _, p := range mldsa.AllParams() {
		for threshold := 2; threshold <= 4; threshold++ {
			c, hash := circuitsFor(p, threshold), digest.New("circuits")
			for _, each := range []*circuit.Circuit{c.load, c.nonce, c.decompose} {
				for _, layer := range each.Layers {
					for _, g := range slices.Concat(layer.Linear, layer.And) {
						hash.Uint(uint64(g.Op)).Uint(uint64(g.A)).Uint(uint64(g.B))
					}
				}
				hash.String(fmt.Sprint(each.Outputs))
			}
			hash.String(fmt.Sprint(c.yOffset, c.vOffset[0], c.rejectionMap))
			fmt.Fprintln(&got, p, threshold, hash.Sum().Short())
		}
	}
	want, err := os.ReadFile(fmt.Sprintf("testdata/circuits-v%d.txt", version))
	if err != nil || got.String() != strings.ReplaceAll(string(want), "\r\n", "\n") {
		t.Errorf("%v; this build has\n%s", err, got.String())
	}
}
