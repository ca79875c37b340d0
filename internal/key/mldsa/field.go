package mldsa

import "math/bits"

// Element is a residue modulo q, always in [0, q).
type Element uint32

// Reduce returns x mod q, by Barrett reduction.
func Reduce(x uint64) Element {
	// The estimate of the quotient is at most one too small.
	quotient, _ := bits.Mul64(x, (1<<64)/Q)
	return reduceOnce(uint32(x - quotient*Q))
}

// reduceOnce returns x mod q for x < 2q.
func reduceOnce(x uint32) Element { return FromInt(int32(x - Q)) }

// FromInt returns x mod q for −q ≤ x < q.
func FromInt(x int32) Element { return Element(x + x>>31&Q) }

// Centered returns a mod± q, the representative in [−(q−1)/2, (q−1)/2].
func (a Element) Centered() int32 {
	x := int32(a)
	return x - ((Q-1)/2-x)>>31&Q
}

// Add returns a + b.
func (a Element) Add(b Element) Element { return reduceOnce(uint32(a + b)) }

// Sub returns a − b.
func (a Element) Sub(b Element) Element { return FromInt(int32(a - b)) }

// Neg returns −a.
func (a Element) Neg() Element { return FromInt(-int32(a)) }

// Mul returns a·b.
func (a Element) Mul(b Element) Element { return Reduce(uint64(a) * uint64(b)) }

// Inv returns a⁻¹, or zero for zero.
func (a Element) Inv() Element { return a.pow(Q - 2) }

// pow returns aⁿ for a public exponent.
func (a Element) pow(n uint32) Element {
	r := Element(1)
	for ; n != 0; n >>= 1 {
		if n&1 == 1 {
			r = r.Mul(a)
		}
		a = a.Mul(a)
	}
	return r
}

// reaches returns −1 if |x| ≥ bound and 0 otherwise.
func reaches(x, bound int32) int32 {
	return ((bound - 1 - x) | (bound - 1 + x)) >> 31
}
