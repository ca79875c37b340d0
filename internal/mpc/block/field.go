package block

import "math/bits"

// Mul returns a·b in GF(2^128) = GF(2)[X]/(X^128 + X^7 + X^2 + X + 1).
func (a Block) Mul(b Block) Block { return InnerProduct([]Block{a}, []Block{b}) }

// MulX returns a·X.
func (a Block) MulX() Block {
	return Block{a.Lo<<1 ^ 0x87&-(a.Hi>>63), a.Hi<<1 | a.Lo>>63}
}

// powers holds X^0 to X^127.
var powers = func() (p [128]Block) {
	p[0].Lo = 1
	for j := 1; j < len(p); j++ {
		p[j] = p[j-1].MulX()
	}
	return p
}()

// Pack returns Σ X^j·a[j], for at most 128 blocks. Applied to the MACs or keys
// of bits, it gives the MAC or key of the field element that has those bits.
func Pack(a []Block) Block { return InnerProduct(a, powers[:]) }

// InnerProduct returns Σ a[i]·b[i].
func InnerProduct(a, b []Block) Block {
	var p [1]product
	b = b[:len(a)]
	done := len(a) &^ 3
	addProducts(p[:], a[:done], b[:done])
	addProducts(p[:], a[done:], b[done:])
	return p[0].reduce()
}

// A product is a sum of unreduced products, as the three parts of Karatsuba's
// method. It fills a cache line.
type product struct{ lo, mid, hi, _ Block }

// addProducts adds to each sum the inner product of b with that row of a.
func addProducts(sums []product, a, b []Block) {
	a = a[:len(sums)*len(b)]
	if len(b) == 0 || productsKernel(sums, a, b) {
		return
	}
	for row := range sums {
		p := &sums[row]
		for i, y := range b {
			x := a[row*len(b)+i]
			p.lo = p.lo.XOR(CarrylessProduct(x.Lo, y.Lo))
			p.mid = p.mid.XOR(CarrylessProduct(x.Lo^x.Hi, y.Lo^y.Hi))
			p.hi = p.hi.XOR(CarrylessProduct(x.Hi, y.Hi))
		}
	}
}

// reduce folds the upper two words down with X^128 = X^7 + X^2 + X + 1.
func (p *product) reduce() Block {
	mid := p.mid.XOR(p.lo).XOR(p.hi)
	w0, w1, w2, w3 := p.lo.Lo, p.lo.Hi^mid.Lo, p.hi.Lo^mid.Hi, p.hi.Hi
	w2 ^= w3>>63 ^ w3>>62 ^ w3>>57
	w1 ^= w3 ^ w3<<1 ^ w3<<2 ^ w3<<7 ^ w2>>63 ^ w2>>62 ^ w2>>57
	w0 ^= w2 ^ w2<<1 ^ w2<<2 ^ w2<<7
	return Block{w0, w1}
}

// CarrylessProduct multiplies x and y as polynomials. The high word is the low
// word of the product of the reversed operands, reversed.
func CarrylessProduct(x, y uint64) Block {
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
