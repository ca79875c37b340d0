package majority

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/protocol/mpcsign/gadget"
)

// The comparison is linear in the shares, so it is tried on one share that is the
// whole value. Each lane has one (Near, Far, Limit), and each round one u.
func TestComparisonOnEveryEdgeAndProduct(t *testing.T) {
	for _, p := range mldsa.AllParams() {
		const sets = 3
		rng, k := rand.New(rand.NewPCG(1, 2)), gadget.SmallBits(p)
		lanes := 1 << gadget.EdgeWires(p)
		var b circuit.Builder
		edge := gadget.EdgeOf(b.InputWord(gadget.EdgeWires(p), lanes))
		operands := make([]circuit.Word, sets)
		for i := range operands {
			operands[i] = b.InputWord(k+1, lanes)
		}
		prepare := b.Build(prepareComparison(&b, edge, operands, b.InputWord(factors, lanes))...)
		if len(prepare.Outputs) != comparisonWires(k+1) {
			t.Fatalf("%s: %d wires", p, len(prepare.Outputs))
		}
		each := func(value func(lane int) uint32) []uint32 {
			values := make([]uint32, lanes)
			for lane := range values {
				values[lane] = value(lane)
			}
			return values
		}
		random := func(int) uint32 { return rng.Uint32() }
		edges := circuit.Planes(each(func(lane int) uint32 { return uint32(lane) }), gadget.EdgeWires(p))

		for u := -p.Beta; u <= p.Beta; u++ {
			inputs, δ := slices.Clone(edges), each(func(int) uint32 { return uint32(u) })
			for range sets {
				g := each(random)
				δ = each(func(lane int) uint32 { return δ[lane] + g[lane] })
				inputs = append(inputs, circuit.Planes(g, k+1)...)
			}
			c := comparison(slices.Concat(prepare.Eval(append(inputs, circuit.Planes(each(random), factors)...))...))
			masked, rejected := circuit.NewPlain(factors*lanes), circuit.NewPlain(lanes)
			c.begin(masked, rejected, digitsOf(circuit.Planes(δ, k+1)))
			f := factorsOf(masked)
			c.finish(rejected, f)
			rejected = xor(rejected, f.public)

			for lane := range lanes {
				near, far, slack := lane&1 == 1, lane&2 == 2, lane>>2-1<<(k-1)
				want := near && (!far && slack <= u || far && slack <= -1-u) // as gadget.Edge defines it
				if got := rejected.Lane(lane) == 1; got != want {
					t.Fatalf("%s: near %v, far %v, D − β = %d, u = %d: rejected is %v", p, near, far, slack, u, got)
				}
			}
		}
	}
}

// Rejections are few, and no one or two of them may pass for none.
func TestNoTwoRejectionsCancel(t *testing.T) {
	for _, p := range mldsa.AllParams() {
		c, seen := circuitsFor(p, 2), map[uint64]bool{0: true}
		for lane := range c.keyLanes {
			rejected := circuit.NewPlain(c.keyLanes)
			rejected[lane/64] = 1 << (lane % 64)
			seen[c.compress(rejected)] = true
		}
		if len(seen) != c.keyLanes+1 {
			t.Errorf("%s: %d hashes for %d lanes", p, len(seen)-1, c.keyLanes)
		}
	}
}
