package pairwise

import (
	"math/bits"
	"slices"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/gadget"
)

// circuits are those of one parameter set and number of parties. The comments
// give their inputs and outputs in order.
type circuits struct {
	*mldsa.Params
	parties int

	// Lanes, for the coefficients of y, of w, and of s1 ‖ s2.
	yLanes, wLanes, keyLanes int
	// σBits is the width of a small share σ_i, and uBits that of c·σ_i + uOffset.
	σBits, uBits int
	uOffset      mldsa.Element
	// yOffset is by how much the parties' bits exceed the nonce.
	yOffset mldsa.Element

	load      *circuit.Circuit // every a_i, σ_i but the last → key is short, last σ_i
	nonce     *circuit.Circuit // r, y_i but the last → last y_i, edge of y
	decompose *circuit.Circuit // every v_i → w1, edge of w0
	respond   *circuit.Circuit // both edges side by side, every U_i → accept
}

func newCircuits(p *mldsa.Params, parties int) *circuits {
	c := &circuits{Params: p, parties: parties, yLanes: p.L * mldsa.N, wLanes: p.K * mldsa.N, σBits: gadget.SmallBits(p)}
	c.keyLanes = c.yLanes + c.wLanes
	c.uBits = 1 + bits.Len(uint(p.Tau<<c.σBits)) // |c·σ_i| < τ·2^σBits
	c.uOffset = 1 << (c.uBits - 1)

	b := new(circuit.Builder)
	short, shifted := gadget.Key(b, p, inputWords(b, parties, gadget.Width, c.keyLanes))
	σ := gadget.SplitSmall(b, shifted, inputWords(b, parties-1, c.σBits, c.keyLanes))
	c.load = b.Build(append(circuit.Word{b.AllLanes(short)}, σ...)...)

	// y = γ1 − r as in ExpandMask, so the complement of r is y + γ1 − 1.
	b = new(circuit.Builder)
	r := b.InputWord(p.ZBits(), c.yLanes)
	y, offset := gadget.Split(b, b.Complement(r), inputWords(b, parties-1, gadget.Width, c.yLanes))
	c.yOffset = offset.Add(mldsa.Element(p.Gamma1 - 1))
	c.nonce = b.Build(slices.Concat(y, gadget.NonceEdge(b, p, r).Wires())...)

	b = new(circuit.Builder)
	w1, edge := gadget.Decompose(b, p, inputWords(b, parties, gadget.Width, c.wLanes))
	c.decompose = b.Build(slices.Concat(w1, edge.Wires())...)

	b = new(circuit.Builder)
	edge = gadget.EdgeOf(b.InputWord(gadget.EdgeWires(p), c.keyLanes))
	c.respond = b.Build(b.AllLanes(edge.Passes(b, inputWords(b, parties, c.σBits, c.keyLanes))))
	return c
}

// CountGates returns the size of the signer's circuits.
func CountGates(p *mldsa.Params, parties int) mpcsign.Gates { return newCircuits(p, parties).gates() }

func (c *circuits) gates() mpcsign.Gates {
	return mpcsign.Gates{Load: c.load.Ands(), Prepare: c.nonce.Ands() + c.decompose.Ands(), Respond: c.respond.Ands()}
}
