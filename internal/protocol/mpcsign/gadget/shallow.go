package gadget

import (
	"slices"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/circuit"
)

// [Split] and [Decompose] add their shares, and then fold the sum in a second
// addition. The forms here fold while they add, for fewer gates and far fewer
// layers. The pairwise signer cannot change to them: its circuits are part of its wire.

// mostFolded bounds the result of foldedSum.
const mostFolded = 1<<Width + 1<<(Width-2) - 1

// foldedSum returns a number in [δ, mostFolded] that is congruent to Σ terms + bias.
// It adds the top few bits of the terms first, so that what they carry past bit 22
// is folded into the one addition of the rest.
func foldedSum(b *circuit.Builder, terms []circuit.Word) (s circuit.Word, most, bias int64) {
	columns := make([]circuit.Word, Width+2)
	for _, term := range terms {
		for i, bit := range term {
			columns[i] = append(columns[i], bit)
		}
	}
	// reduce leaves one bit in each of some columns, and carries the rest.
	reduce := func(from, to int) {
		for i := from; i < to; i++ {
			for c := columns[i]; len(c) > 1; c = columns[i] {
				bit, carry := b.FullAdd(c[0], c[1], c.Bit(2))
				columns[i], columns[i+1] = append(c[min(3, len(c)):], bit), append(columns[i+1], carry)
			}
		}
	}
	reduce(Width-2-bitLen(int64(len(terms))), Width)

	// A carry c out of bit 22 weighs c·δ = c·2¹³ + ¬c − 1.
	for _, c := range columns[Width] {
		columns[0], columns[δBits] = append(columns[0], b.Not(c)), append(columns[δBits], c)
		bias++
	}
	columns[δBits], bias = append(columns[δBits], circuit.One), bias+1<<δBits // so that s ≥ δ
	columns[Width] = nil
	for i, c := range columns {
		most += int64(len(c)) << i
	}
	if most > mostFolded {
		panic("gadget: too many numbers to fold")
	}
	reduce(0, Width+1)
	for _, c := range columns[:Width+1] {
		s = append(s, c[0])
	}
	return s, most, bias
}

// SplitShallow is [Split], with another offset.
func SplitShallow(b *circuit.Builder, x circuit.Word, shares []circuit.Word) (last circuit.Word, offset mldsa.Element) {
	s, most, bias := foldedSum(b, append(slices.Clone(shares), b.Complement(x)))
	return negatedResidue(b, s, most, bias+1<<len(x)-1)
}

// DecomposeShallow is [Decompose], for shares that add the offset that it returns.
func DecomposeShallow(b *circuit.Builder, p *mldsa.Params, shares []circuit.Word) (w1 circuit.Word, e Edge, offset mldsa.Element) {
	s, _, bias := foldedSum(b, shares)
	// W = s − 2²², and bits 22 and 23 of s are never both set.
	const width = δBits + 1
	w := centred{sum: s, low: s[:width], carry: s[Width-1], negative: b.Not(b.Xor(s[Width-1], s[Width]))}
	w.inBlock = b.All(flipIf(b, s[width:Width-1], w.carry)...)
	w1, e = w.decompose(b, p)
	return w1, e, mldsa.Reduce(uint64(1<<(Width-1) - bias + int64(p.M*p.Gamma2)))
}
