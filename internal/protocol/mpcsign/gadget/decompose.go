package gadget

import (
	"math/bits"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/circuit"
)

// DecomposeOffset is what the shares given to [Decompose] must add to m·w.
func DecomposeOffset(p *mldsa.Params) mldsa.Element {
	return mldsa.Reduce(uint64(centreOffset + p.M*p.Gamma2))
}

// Decompose takes additive shares of m·w + DecomposeOffset modulo q, where
// m = (q − 1)/(2γ2). It returns w1 = HighBits(w), and the edge of w0 = LowBits(w)
// for the check ‖LowBits(w − c·s2)‖∞ < γ2 − β (FIPS 204, Algorithm 36).
//
// Since m·2γ2 ≡ −1, the residue v of m·(w + γ2) is m·(w0 + γ2) − w1. With W the
// centred form of v, and q ≡ 1 (mod m), that is
//
//	W + [W < 0] + w1 = m·d,
//
// where d is w0 + γ2 if W ≥ 0, and w0 − γ2 if not. So w1 is what rounds up to a
// multiple of m, and the distance of the edge is d or −1 − d.
func Decompose(b *circuit.Builder, p *mldsa.Params, shares []circuit.Word) (w1 circuit.Word, e Edge) {
	return centre(b, shares).decompose(b, p)
}

func (w centred) decompose(b *circuit.Builder, p *mldsa.Params) (w1 circuit.Word, e Edge) {
	k, far := SmallBits(p), w.negative

	// First round up to a multiple of 2^a, the even part of m: (W + [W < 0] + w1)/2^a
	// is ⌊W/2^a⌋ + up.
	a := bits.TrailingZeros(uint(p.M))
	rounding := b.Add(b.Complement(w.low[:a]), nil, b.Not(far), a+1)
	w1, up := rounding[:a:a], b.Not(rounding[a])
	quotient := w.low[a:]

	var limit circuit.Word
	if p.M == 1<<a {
		// d = quotient + up, where up is set whenever far is. So the distance is
		// quotient + up, or the complement of quotient less one.
		bias := choose(b, far, edgeBias(p), edgeBias(p)-1, k)
		limit = b.Add(flipIf(b, quotient[:k], far), bias, b.Xor(up, far), k+1)
	} else {
		high := w.roundUpTo44(b, w1)
		w1 = append(w1, high...)
		d := divideBy11(b, b.Add(quotient, high, up, k+1))
		limit = b.Add(flipIf(b, d, far), circuit.Constant(edgeBias(p), k), circuit.Zero, k+1)
	}
	return w1, newEdge(b, w.near(b, bitLen(int64(p.M*(2*p.Beta+1)))), far, limit)
}

// choose returns the constant y where s is set and x elsewhere, for no gate.
func choose(b *circuit.Builder, s circuit.Wire, x, y int64, width int) circuit.Word {
	out, other := circuit.Constant(x, width), circuit.Constant(y, width)
	for i := range out {
		out[i] = b.Mux(s, out[i], other[i])
	}
	return out
}

// roundUpTo44 returns the h in [0, 11) for which W + [W < 0] + low + 4h is a
// multiple of 11. As 4·8 ≡ −1, h is 8·(W + [W < 0] + low) modulo 11.
func (w centred) roundUpTo44(b *circuit.Builder, low circuit.Word) circuit.Word {
	// Each fold counts as −1, since q ≡ 1 (mod 11).
	s := sumMod11{constant: 8 * (w.excess - 1<<(Width-1))}
	s.add(b, w.sum, 3)
	s.add(b, w.folds, 3+5)
	s.add(b, circuit.Word{w.negative}, 3)
	s.add(b, low, 3)
	return s.reduce(b)
}

// A sumMod11 gathers bits by their weight modulo 11. Since 2⁵ ≡ −1, five
// columns are enough.
type sumMod11 struct {
	columns  [5][]circuit.Wire
	constant int64
}

// add adds x·2^shift.
func (s *sumMod11) add(b *circuit.Builder, x circuit.Word, shift int) {
	for i, bit := range x {
		column := (i + shift) % 5
		if (i+shift)/5%2 == 1 { // −bit = ¬bit − 1
			bit = b.Not(bit)
			s.constant -= 1 << column
		}
		s.columns[column] = append(s.columns[column], bit)
	}
}

// reduce returns the sum's residue in [0, 11).
func (s *sumMod11) reduce(b *circuit.Builder) circuit.Word {
	// Each full adder takes one bit away, until no column has more than two.
	for column, idle := 0, 0; idle < 5; column = (column + 1) % 5 {
		idle++
		for c := s.columns[column]; len(c) > 2; c = s.columns[column] {
			bit, carry := b.FullAdd(c[0], c[1], c[2])
			s.columns[column] = append(c[3:], bit)
			s.add(b, circuit.Word{carry}, column+1)
			idle = 0
		}
	}
	x, y := make(circuit.Word, 5), make(circuit.Word, 5)
	for i, c := range s.columns {
		x[i], y[i] = circuit.Word(c).Bit(0), circuit.Word(c).Bit(1)
	}
	total := b.Add(b.Add(x, y, circuit.Zero, 6), circuit.Constant((s.constant%11+11)%11, 4), circuit.Zero, 7)
	for multiple := int64(44); multiple >= 11; multiple /= 2 { // total < 2·multiple
		over := b.Not(b.AtMost(total, multiple-1))
		width := bitLen(multiple - 1)
		total = b.Add(total, choose(b, over, 0, -multiple, width), circuit.Zero, width)
	}
	return total
}

// divideBy11 returns x/11 modulo 2^len(x), for a multiple x of 11. It takes the
// bits of the quotient off from the lowest: 11·d = d + 2·5d.
func divideBy11(b *circuit.Builder, x circuit.Word) circuit.Word {
	var d circuit.Word
	for len(x) > 0 {
		d = append(d, x[0])
		x = b.Add(x[1:], choose(b, x[0], 0, -5, len(x)-1), circuit.Zero, len(x)-1)
	}
	return d
}
