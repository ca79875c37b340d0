package gadget

import (
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/circuit"
)

// SmallBits is the width k at which the key is shared over the integers: the
// least for which a signed number holds any coefficient of c·s.
func SmallBits(p *mldsa.Params) int { return bitLen(int64(p.Beta)) + 1 }

// KeyOffset is what the shares given to [Key] must add to each coefficient.
func KeyOffset(p *mldsa.Params) mldsa.Element { return mldsa.Element(centreOffset + p.Eta) }

// Key takes additive shares of s + KeyOffset modulo q. It returns whether
// |s| ≤ η and, if so, the unsigned number s + η.
func Key(b *circuit.Builder, p *mldsa.Params, shares []circuit.Word) (short circuit.Wire, shifted circuit.Word) {
	w := centre(b, shares)
	k := bitLen(2 * int64(p.Eta))
	shifted = w.low[:k]
	short = b.All(w.inBlock, w.carry, b.AtMost(shifted, 2*int64(p.Eta)), b.All(b.Complement(w.low[k:])...))
	return short, shifted
}

// SplitSmall completes an additive sharing of x modulo 2^k, where k is the
// width of the other parties' shares.
func SplitSmall(b *circuit.Builder, x circuit.Word, shares []circuit.Word) circuit.Word {
	k := len(shares[0])
	return b.Add(x, b.Complement(wrappingSum(b, shares, k)), circuit.One, k)
}

// wrappingSum returns Σ terms modulo 2^k.
func wrappingSum(b *circuit.Builder, terms []circuit.Word, k int) circuit.Word {
	total := terms[0][:k]
	for _, term := range terms[1:] {
		total = b.Add(total, term, circuit.Zero, k)
	}
	return total
}
