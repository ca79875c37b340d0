// Package gadget holds the circuits of the MPC signer: arithmetic modulo q,
// Decompose, and the rejection rule of FIPS 204, one coefficient to a lane.
//
// Every gadget is right for every input of its width, canonical or not. If one
// were not, a cheater could learn about the key from where it goes wrong.
// docs/protocol/mpc.md derives them.
package gadget

import (
	"math/bits"
	"slices"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/circuit"
)

const (
	// Width is the number of bits in a share modulo q.
	Width = 23

	// Everything here rests on 2²³ ≡ δ (mod q), where δ = 2¹³ − 1 is all ones.
	δBits = 13
	δ     = 1<<Width - mldsa.Q
)

func bitLen(x int64) int { return bits.Len64(uint64(x)) }

// sum adds unsigned numbers, and returns the largest value that can come out.
func sum(b *circuit.Builder, terms []circuit.Word) (total circuit.Word, most int64) {
	if len(terms) == 1 {
		return terms[0], 1<<len(terms[0]) - 1
	}
	x, mostX := sum(b, terms[:len(terms)/2])
	y, mostY := sum(b, terms[len(terms)/2:])
	return b.Add(x, y, circuit.Zero, bitLen(mostX+mostY)), mostX + mostY
}

// foldedHigh returns (t + 1)·δ for the part t of x above bit 22. Added to the
// low 23 bits of x, it gives a number congruent to x + δ. It costs no gate,
// because (t + 1)·δ = t·2¹³ + (δ − t).
func foldedHigh(b *circuit.Builder, x circuit.Word) circuit.Word {
	t := x[Width:]
	low := make(circuit.Word, δBits)
	for i := range low {
		low[i] = b.Not(t.Bit(i))
	}
	return append(low, t...)
}

// Split completes an additive sharing of x modulo q. Given the shares of all
// parties but the last, it returns the one number in [0, q) for which
//
//	last + Σ shares ≡ x + offset (mod q),
//
// where offset is a public constant. x has at most 21 bits.
func Split(b *circuit.Builder, x circuit.Word, shares []circuit.Word) (last circuit.Word, offset mldsa.Element) {
	if len(x) > Width-2 {
		panic("gadget: number too wide to split")
	}
	// Reduce s = bias − x + Σ shares to its representative in [δ, 2²³). The
	// complement of that, 2²³ − 1 − s, is then in [0, q).
	negated := b.Complement(x)
	for len(negated) < δBits {
		negated = append(negated, circuit.Zero)
	}
	bias := int64(1)<<len(x) - 1 + 1<<len(negated)
	negated = append(negated, circuit.One) // so that s ≥ δ, whatever the shares are
	s, most := sum(b, append([]circuit.Word{negated}, shares...))
	if most >= 1<<Width+mldsa.Q {
		s = b.Add(s[:Width], foldedHigh(b, s), circuit.Zero, Width+1)
		most = 1<<Width - 1 + (most>>Width+1)*δ
		bias += δ
	}
	return negatedResidue(b, s, most, bias)
}

// negatedResidue returns the number in [0, q) that is congruent to offset − (s − bias),
// for an s of 24 bits from δ to most, which is below 2²³ + q.
func negatedResidue(b *circuit.Builder, s circuit.Word, most, bias int64) (residue circuit.Word, offset mldsa.Element) {
	// If bit 23 is set the rest is small, and adding δ to it carries only so far.
	reach := bitLen(most - mldsa.Q)
	wrapped := b.Add(s[:reach], slices.Repeat(s[Width:], δBits), circuit.Zero, reach)
	return b.Complement(append(wrapped, s[reach:Width]...)), mldsa.Reduce(uint64(1<<Width - 1 - bias))
}

// centreOffset is what the parties add to a sum before they centre it.
const centreOffset = 1<<(Width-1) - δ

// A centred number is a representative W of a sum modulo q, with |W| < 3·2²¹.
// Only what the signer needs of W is computed: its sign, its low bits, and
// whether it is near zero.
type centred struct {
	// Over the integers, W = sum − folds·q + excess − 2²².
	sum, folds circuit.Word
	excess     int64

	low      circuit.Word // W modulo a power of two above 2¹³
	negative circuit.Wire
	// If inBlock is set, low and carry give all of W: it is low − 2^len(low),
	// plus 2^len(low) for the carry. inBlock is set whenever −2¹³ ≤ W < δ.
	inBlock, carry circuit.Wire
}

// centre computes W ≡ Σ terms − centreOffset (mod q). Folding the sum gives a
// number in [δ, 2²³ + 2²¹), and W is that less 2²². So only one multiple of q
// is within reach, and it lies at a power of two, where no comparison is needed.
func centre(b *circuit.Builder, terms []circuit.Word) centred {
	x, _ := sum(b, terms)
	width := bitLen(int64(len(terms))*δ + 1<<δBits - 1)
	folded := b.Add(x[:width], foldedHigh(b, x), circuit.Zero, width+1)
	lowerHalf := b.Not(x[Width-1])
	w := centred{sum: x, folds: x[Width:], excess: δ, low: folded[:width], carry: folded[width]}
	w.inBlock = b.And(lowerHalf, b.All(x[width:Width-1]...))
	w.negative = b.Xor(lowerHalf, b.And(w.inBlock, w.carry))
	return w
}

// near returns whether −2^k ≤ W < 2^k, for k ≤ 13. It may be clear at W = δ.
func (w centred) near(b *circuit.Builder, k int) circuit.Wire {
	return b.And(w.inBlock, b.All(flipIf(b, w.low[k:], w.carry)...))
}

// flipIf returns x where flip is clear, and −1 − x where it is set.
func flipIf(b *circuit.Builder, x circuit.Word, flip circuit.Wire) circuit.Word {
	out := make(circuit.Word, len(x))
	for i := range x {
		out[i] = b.Xor(x[i], flip)
	}
	return out
}
