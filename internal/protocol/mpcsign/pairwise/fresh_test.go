package pairwise

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"testing"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/gadget"
)

// A secret that is zero, fixed or reused still gives valid signatures. So draws
// looks at the secrets themselves.
type draws struct {
	mu    sync.Mutex
	seen  map[[16]uint32]bool
	count map[string]int
}

func newDraws() *draws { return &draws{seen: map[[16]uint32]bool{}, count: map[string]int{}} }

// check requires that no stretch of values has come before, and that each of
// their bits is set about half the time.
func (d *draws) check(t *testing.T, name string, width int, values []uint32) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.count[name]++
	for stretch := range slices.Chunk(values, 16) {
		if d.seen[[16]uint32(stretch)] {
			t.Errorf("%s number %d repeats earlier values", name, d.count[name])
			return
		}
		d.seen[[16]uint32(stretch)] = true
	}
	for bit := range width {
		excess := -len(values)
		for _, x := range values {
			excess += 2 * int(x>>bit&1)
		}
		if math.Abs(float64(excess)) > 7*math.Sqrt(float64(len(values))) {
			t.Errorf("bit %d of %s number %d is not uniform", bit, name, d.count[name])
		}
	}
}

// Were σ_i or y_i known, the last party would hold the key or the nonce.
func TestSharesAndNoncesAreFresh(t *testing.T) {
	const parties, attempts, loads = 3, 3, 2
	p, d := mldsa.MLDSA65, newDraws()
	tr := &trial{key: mldsatest.StdCase(t, p, 0).Key, parties: parties, perJob: true, batch: attempts, evaluation: engine.Layered}
	tr.config = mpcsign.Config{Attempts: attempts, Loads: loads, Manual: true}
	tr.adjust = func(s *signer) {
		s.inputs = func(to engine.Reservation, values []uint32) []engine.Assignment {
			width := len(to[0].Wires())
			if name := inputName(s, width, len(values)); s.mesh.Self < s.last() && (name == "σ" || name == "y") {
				d.check(t, name, width, values)
			}
			return inputs(to, values)
		}
	}
	tr.mustStart(t).fill(t)
	for i := range attempts {
		r := uniformPolys(p.L, mldsa.Element(p.Gamma1))
		for _, e := range tr.engines {
			mldsa.Sub(r, r, e.attempts[i].(*attempt).y.polys)
		}
		d.check(t, "nonce", p.ZBits(), lanesOf(r))
	}
	if d.count["σ"] != (parties-1)*loads || d.count["y"] != (parties-1)*attempts {
		t.Errorf("saw %v", d.count)
	}
}

func TestSplitDrawsFreshShares(t *testing.T) {
	d := newDraws()
	must(t, errors.Join(withEngines(t, 3, func(e *engine.Engine) error {
		x, err := e.Random(t.Context(), 4, 1024)
		if err != nil {
			return err
		}
		for range 2 {
			shares, err := Split(t.Context(), e, x, 0)
			if err != nil {
				return err
			}
			d.check(t, "share", gadget.Width, lanesOf(shares.Own()))
		}
		return nil
	})...))
}

func TestEveryAttemptOfABatchIsProved(t *testing.T) {
	const batch = 3
	signing := firstTryCase(t, mldsa.MLDSA65)
	for input, want := range map[string][]string{"v": {labelShort}, "U": {labelShort, labelW1}} {
		for position := 1; position < batch; position++ {
			t.Run(fmt.Sprint(input, position), func(t *testing.T) {
				seen := 0
				c := cheat{input: func(s *signer, width int, values []uint32) {
					if inputName(s, width, len(values)) == input {
						if seen++; seen == position+1 {
							values[0] ^= 1
						}
					}
				}}
				tr := caseTrial(signing, 2)
				tr.width, tr.batch = batch, batch
				opened, err := c.play(t, tr, signing.Mu)
				if got, ok := abort.As(err); !ok || *got != (abort.Error{Check: proof.CheckRelation, Peer: 1}) || !slices.Equal(opened, want) {
					t.Errorf("got %v, after opening %q", err, opened)
				}
			})
		}
	}
}
