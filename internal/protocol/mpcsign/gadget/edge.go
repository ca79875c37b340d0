package gadget

import (
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/circuit"
)

// An Edge is all that the rejection rule needs to know of a coefficient of y or
// of LowBits(w), and can be computed before the challenge.
//
// Both checks of FIPS 204, Algorithm 7, line 23, have one form. A coefficient
// lies at some distance D from the nearer end of its range, and the matching
// coefficient u of c·s pushes it toward that end. It is rejected if
//
//	D − β ≤ u (or D − β ≤ −1 − u, when Far is set),
//
// which cannot happen unless D is small, since |u| ≤ β.
type Edge struct {
	Near  circuit.Wire // clear only if no u can cause a rejection
	Far   circuit.Wire // which end is the nearer
	Limit circuit.Word // D − β + 2^(k−1), of k = SmallBits bits, if Near is set
}

// EdgeWires is the number of wires in an Edge.
func EdgeWires(p *mldsa.Params) int { return SmallBits(p) + 2 }

// Wires lists the wires of e, as the outputs of a circuit.
func (e Edge) Wires() []circuit.Wire { return append([]circuit.Wire{e.Near, e.Far}, e.Limit...) }

// EdgeOf is the inverse of [Edge.Wires].
func EdgeOf(wires []circuit.Wire) Edge { return Edge{Near: wires[0], Far: wires[1], Limit: wires[2:]} }

// edgeBias is what turns a distance into a limit.
func edgeBias(p *mldsa.Params) int64 { return int64(1<<(SmallBits(p)-1) - p.Beta) }

// newEdge takes a limit of k + 1 bits. One that overflows k bits is out of reach.
func newEdge(b *circuit.Builder, near, far circuit.Wire, limit circuit.Word) Edge {
	k := len(limit) - 1
	return Edge{Near: b.And(near, b.Not(limit[k])), Far: far, Limit: limit[:k]}
}

// NonceEdge returns the edge of y = γ1 − r, for the check ‖y + c·s1‖∞ < γ1 − β.
// The distance is r from one end, and the complement of r from the other.
func NonceEdge(b *circuit.Builder, p *mldsa.Params, r circuit.Word) Edge {
	k, far := SmallBits(p), r[len(r)-1]
	distance := flipIf(b, r[:len(r)-1], far)
	limit := b.Add(distance[:k], circuit.Constant(edgeBias(p), k), circuit.Zero, k+1)
	return newEdge(b, b.All(b.Complement(distance[k:])...), far, limit)
}

// Passes returns whether a coefficient passes its check. The shares sum to u
// modulo 2^k, and only their low k bits are read.
func (e Edge) Passes(b *circuit.Builder, shares []circuit.Word) circuit.Wire {
	k := len(e.Limit)
	push := flipIf(b, wrappingSum(b, shares, k), e.Far)
	push[k-1] = b.Not(push[k-1]) // from two's complement to an offset of 2^(k−1)
	reaches := b.Add(push, b.Complement(e.Limit), circuit.One, k+1)[k]
	return b.Not(b.And(e.Near, reaches))
}

// MaskedThreshold returns M = g + θ modulo 2^(k+1), where the shares sum to g. If
// Near is set, the coefficient is rejected exactly if Far ⊕ [u ≥ θ], and u − θ
// fits k + 1 signed bits.
func (e Edge) MaskedThreshold(b *circuit.Builder, shares []circuit.Word) circuit.Word {
	k := len(e.Limit)
	sign := b.Not(e.Limit[k-1])
	θ := append(e.Limit[:k-1:k-1], sign, sign) // D − β; negated below, where Far is set
	return b.Add(wrappingSum(b, shares, k+1), flipIf(b, θ, e.Far), e.Far, k+1)
}
