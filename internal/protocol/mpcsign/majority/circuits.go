package majority

import (
	"slices"
	"sync"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/gadget"
)

// circuits are those of one parameter set and threshold. The comments give their
// inputs and outputs in order; a number comes as one operand for each set.
type circuits struct {
	*mldsa.Params
	threshold int

	// Lanes, for the coefficients of y, of w, and of s1 ‖ s2.
	yLanes, wLanes, keyLanes int
	// κ is the width of σ, g and δ.
	κ int
	// yOffset is by how much the nonce circuit's difference exceeds y − y'.
	yOffset mldsa.Element
	// vOffset is what the decompose circuit needs added to v.
	vOffset []uint32

	load      *circuit.Circuit // s, σ' → key is short, s + η − σ'
	nonce     *circuit.Circuit // r, y', g, masks, a, R → y − y', a∧R, comparison of y
	decompose *circuit.Circuit // v, g, masks → w1, comparison of w0
	gates     mpcsign.Gates

	rejectionMap []uint64 // see [circuits.compress]
}

// allCircuits are built when first needed, and serve every key of the process.
var allCircuits = struct {
	sync.Mutex
	built []*circuits
}{}

func circuitsFor(p *mldsa.Params, threshold int) *circuits {
	allCircuits.Lock()
	defer allCircuits.Unlock()
	for _, c := range allCircuits.built {
		if c.Params == p && c.threshold == threshold {
			return c
		}
	}
	c := newCircuits(p, threshold)
	allCircuits.built = append(allCircuits.built, c)
	return c
}

// setCount returns the number of ways to choose T of 2T − 1 parties.
func setCount(threshold int) int { return [...]int{2: 3, 3: 10, 4: 35}[threshold] }

func newCircuits(p *mldsa.Params, threshold int) *circuits {
	c := &circuits{Params: p, threshold: threshold, yLanes: p.L * mldsa.N, wLanes: p.K * mldsa.N, κ: gadget.SmallBits(p) + 1}
	c.keyLanes = c.yLanes + c.wLanes
	var b *circuit.Builder
	operands := func(width, lanes int) []circuit.Word {
		words := make([]circuit.Word, setCount(threshold))
		for i := range words {
			words[i] = b.InputWord(width, lanes)
		}
		return words
	}

	b = new(circuit.Builder)
	short, shifted := gadget.Key(b, p, operands(gadget.Width, c.keyLanes))
	difference := gadget.SplitSmall(b, shifted, operands(c.κ, c.keyLanes))
	c.load = b.Build(append(circuit.Word{b.AllLanes(short)}, difference...)...)

	// y = γ1 − r as in ExpandMask, so the complement of r is y + γ1 − 1.
	b = new(circuit.Builder)
	r := b.InputWord(p.ZBits(), c.yLanes)
	difference, offset := gadget.SplitShallow(b, b.Complement(r), operands(gadget.Width, c.yLanes))
	c.yOffset = offset.Add(mldsa.Element(p.Gamma1 - 1))
	compared := prepareComparison(b, gadget.NonceEdge(b, p, r), operands(c.κ, c.yLanes), b.InputWord(factors, c.yLanes))
	product := b.And(b.Input(matrixLanes), b.Input(matrixLanes))
	c.nonce = b.Build(slices.Concat(difference, circuit.Word{product}, compared)...)

	b = new(circuit.Builder)
	w1, edge, offset := gadget.DecomposeShallow(b, p, operands(gadget.Width, c.wLanes))
	c.vOffset = slices.Repeat([]uint32{uint32(offset)}, c.wLanes)
	compared = prepareComparison(b, edge, operands(c.κ, c.wLanes), b.InputWord(factors, c.wLanes))
	c.decompose = b.Build(slices.Concat(w1, compared)...)

	// Respond evaluates no gate of its own: its products are all made in Prepare.
	c.gates = mpcsign.Gates{Load: c.load.Ands(), Prepare: c.nonce.Ands() + c.decompose.Ands()}
	c.rejectionMap = newRejectionMap(c.keyLanes)
	return c
}

// CountGates returns the size of the signer's circuits, for a supported threshold.
func CountGates(p *mldsa.Params, threshold int) mpcsign.Gates { return circuitsFor(p, threshold).gates }
