package mldsa

import "math/bits"

// This file holds the portable form of every loop that also has a vector
// kernel. Both forms give the same output for every input.

// zetas holds ζ^BitRev₈(k) for ζ = 1753 (FIPS 204, Appendix B).
var zetas = func() (z [N]Element) {
	for k := range z {
		z[k] = Element(1753).pow(uint32(bits.Reverse8(uint8(k))))
	}
	return z
}()

// nInverse is 256⁻¹ mod q.
const nInverse Element = 8347681

func addGeneric(dst, a, b []Element) {
	for i := range dst {
		dst[i] = a[i].Add(b[i])
	}
}

func subGeneric(dst, a, b []Element) {
	for i := range dst {
		dst[i] = a[i].Sub(b[i])
	}
}

func scaleGeneric(dst, a []Element, k Element) {
	for i := range dst {
		dst[i] = a[i].Mul(k)
	}
}

func addScaledGeneric(dst, a []Element, k Element) {
	for i := range dst {
		dst[i] = Reduce(uint64(dst[i]) + uint64(a[i])*uint64(k))
	}
}

func addProductGeneric(dst, a, b *NTTPoly) {
	for i := range dst {
		dst[i] = Reduce(uint64(dst[i]) + uint64(a[i])*uint64(b[i]))
	}
}

// dotGeneric sets dst = Σ a[j]∘b[j].
func dotGeneric(dst *NTTPoly, a, b []NTTPoly) {
	for i := range dst {
		var sum uint64
		for j := range a {
			sum += uint64(a[j][i]) * uint64(b[j][i])
		}
		dst[i] = Reduce(sum)
	}
}

// outOfRangeGeneric is nonzero if some |a[i]| ≥ bound.
func outOfRangeGeneric(a []Element, bound uint32) uint32 {
	var out int32
	for _, x := range a {
		out |= reaches(x.Centered(), int32(bound))
	}
	return uint32(out)
}

func nttGeneric(w *NTTPoly, src *Poly) {
	*w = NTTPoly(*src)
	m := 0
	for span := N / 2; span >= 1; span >>= 1 {
		for start := 0; start < N; start += 2 * span {
			m++
			ζ, lo, hi := zetas[m], w[start:start+span], w[start+span:start+2*span]
			for j := range lo {
				t := ζ.Mul(hi[j])
				lo[j], hi[j] = lo[j].Add(t), lo[j].Sub(t)
			}
		}
	}
}

func inverseNTTGeneric(w *Poly, src *NTTPoly) {
	*w = Poly(*src)
	m := N
	for span := 1; span < N; span <<= 1 {
		for start := 0; start < N; start += 2 * span {
			m--
			ζ, lo, hi := zetas[m], w[start:start+span], w[start+span:start+2*span]
			for j := range lo {
				lo[j], hi[j] = lo[j].Add(hi[j]), ζ.Mul(hi[j].Sub(lo[j]))
			}
		}
	}
	scaleGeneric(w[:], w[:], nInverse)
}

func packGeneric(dst []byte, a []Element) {
	for i, x := range a {
		b := dst[ElementSize*i:][:ElementSize]
		b[0], b[1], b[2] = byte(x), byte(x>>8), byte(x>>16)
	}
}

// unpackGeneric is nonzero if some value is not below q.
func unpackGeneric(dst []Element, src []byte) uint32 {
	var bad uint32
	for i := range dst {
		b := src[ElementSize*i:][:ElementSize]
		x := uint32(b[0]) | uint32(b[1])<<8 | uint32(b[2])<<16
		bad |= (Q - 1 - x) >> 31
		dst[i] = Element(x)
	}
	return bad
}
