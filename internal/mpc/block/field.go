package block

import "math/bits"

// Mul returns a·b in GF(2^128) = GF(2)[X]/(X^128 + X^7 + X^2 + X + 1).
func (a Block) Mul(b Block) Block { return InnerProduct([]Block{a}, []Block{b}) }

// MulX returns a·X.
func (a Block) MulX() Block {
	return Block{a.Lo<<1 ^ 0x87&-(a.Hi>>63), a.Hi<<1 | a.Lo>>63}
}

// Pack returns Σ X^j·a[j]. Applied to the MACs or keys of 128 bits, it gives
// the MAC or key of the field element that has those bits.
func Pack(a []Block) Block {
	var sum Block
	for j := len(a) - 1; j >= 0; j-- {
		sum = sum.MulX().XOR(a[j])
	}
	return sum
}

// InnerProduct returns Σ a[i]·b[i].
func InnerProduct(a, b []Block) Block {
	var p product
	p.addGeneric(a, b[:len(a)])
	return p.reduce()
}

// SumIf returns Σ bits[i]·a[i].
func SumIf(a []Block, bits Bits) Block {
	var sum Block
	for i := range a {
		sum = sum.XOR(a[i].If(bits.Get(i)))
	}
	return sum
}

// A product is the unreduced polynomial lo + mid·X^64 + hi·X^128.
type product struct{ lo, mid, hi Block }

// addGeneric adds Σ a[i]·b[i] to p, by Karatsuba's method.
func (p *product) addGeneric(a, b []Block) {
	for i := range a {
		lo, hi := clmul(a[i].Lo, b[i].Lo), clmul(a[i].Hi, b[i].Hi)
		mid := clmul(a[i].Lo^a[i].Hi, b[i].Lo^b[i].Hi).XOR(lo).XOR(hi)
		p.lo, p.mid, p.hi = p.lo.XOR(lo), p.mid.XOR(mid), p.hi.XOR(hi)
	}
}

// reduce folds the upper two words down with X^128 = X^7 + X^2 + X + 1.
func (p *product) reduce() Block {
	w0, w1, w2, w3 := p.lo.Lo, p.lo.Hi^p.mid.Lo, p.hi.Lo^p.mid.Hi, p.hi.Hi
	w2 ^= w3>>63 ^ w3>>62 ^ w3>>57
	w1 ^= w3 ^ w3<<1 ^ w3<<2 ^ w3<<7 ^ w2>>63 ^ w2>>62 ^ w2>>57
	w0 ^= w2 ^ w2<<1 ^ w2<<2 ^ w2<<7
	return Block{w0, w1}
}

// clmul returns the carry-less product of x and y. The high word is the low
// word of the product of the reversed operands, reversed.
func clmul(x, y uint64) Block {
	return Block{clmulLow(x, y), bits.Reverse64(clmulLow(bits.Reverse64(x), bits.Reverse64(y))) >> 1}
}

// clmulLow returns the low word of the carry-less product. It multiplies
// integers that keep every fourth bit, so that carries fall into the gaps.
func clmulLow(x, y uint64) uint64 {
	const m0, m1, m2, m3 = 0x1111111111111111, 0x2222222222222222, 0x4444444444444444, 0x8888888888888888
	x0, x1, x2, x3 := x&m0, x&m1, x&m2, x&m3
	y0, y1, y2, y3 := y&m0, y&m1, y&m2, y&m3
	return (x0*y0^x1*y3^x2*y2^x3*y1)&m0 | (x0*y1^x1*y0^x2*y3^x3*y2)&m1 |
		(x0*y2^x1*y1^x2*y0^x3*y3)&m2 | (x0*y3^x1*y2^x2*y1^x3*y0)&m3
}
