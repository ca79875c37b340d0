package mldsa

import "unsafe"

// Poly is an element of R_q = Z_q[X]/(X²⁵⁶ + 1), lowest coefficient first.
type Poly [N]Element

// NTTPoly is an element of T_q: the NTT of a Poly, in the order of FIPS 204.
type NTTPoly [N]Element

// Scalable is what a vector over Z_q can be made of. The linear operations
// below take any one of these, so that mixing two domains fails to compile.
type Scalable interface{ Element | Poly | NTTPoly }

// Flat returns the coefficients of v as one slice that shares v's memory.
func Flat[T Scalable](v []T) []Element {
	var one T
	n := len(v) * int(unsafe.Sizeof(one)>>2)
	return unsafe.Slice((*Element)(unsafe.Pointer(unsafe.SliceData(v))), n)
}

// Memory returns the bytes of v themselves, for a checksum that stays in this process.
func Memory(v []Poly) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(v))), len(v)*int(unsafe.Sizeof(Poly{})))
}

func sameLength(a, b int) {
	if a != b {
		panic("mldsa: vectors of different lengths")
	}
}

// Add sets dst = a + b. Here and below, dst may be one of the operands.
func Add[T Scalable](dst, a, b []T) {
	sameLength(len(dst), len(a))
	sameLength(len(dst), len(b))
	add(Flat(dst), Flat(a), Flat(b))
}

// Sub sets dst = a − b.
func Sub[T Scalable](dst, a, b []T) {
	sameLength(len(dst), len(a))
	sameLength(len(dst), len(b))
	sub(Flat(dst), Flat(a), Flat(b))
}

// Scale sets dst = k·a.
func Scale[T Scalable](dst, a []T, k Element) {
	sameLength(len(dst), len(a))
	scale(Flat(dst), Flat(a), k)
}

// AddScaled sets dst = dst + k·a.
func AddScaled[T Scalable](dst, a []T, k Element) {
	sameLength(len(dst), len(a))
	addScaled(Flat(dst), Flat(a), k)
}

// AddProduct sets dst = dst + c∘v: each polynomial of v is multiplied by c
// (FIPS 204, Algorithm 47).
func AddProduct(dst []NTTPoly, c *NTTPoly, v []NTTPoly) {
	sameLength(len(dst), len(v))
	for i := range dst {
		addProduct(&dst[i], c, &v[i])
	}
}

// NTT sets dst to the transform of src (FIPS 204, Algorithm 41).
func NTT(dst []NTTPoly, src []Poly) {
	sameLength(len(dst), len(src))
	for i := range dst {
		ntt(&dst[i], &src[i])
	}
}

// InverseNTT undoes NTT (FIPS 204, Algorithm 42).
func InverseNTT(dst []Poly, src []NTTPoly) {
	sameLength(len(dst), len(src))
	for i := range dst {
		inverseNTT(&dst[i], &src[i])
	}
}

// Transformed returns the NTT of v in new memory.
func Transformed(v []Poly) []NTTPoly {
	vHat := make([]NTTPoly, len(v))
	NTT(vHat, v)
	return vHat
}

// Equal reports whether a and b are the same vector. Their lengths are public
// and may differ.
func Equal[T Scalable](a, b []T) bool {
	if len(a) != len(b) {
		return false
	}
	var diff Element
	y := Flat(b)
	for i, x := range Flat(a) {
		diff |= x ^ y[i]
	}
	return diff == 0
}

// NormBelow reports whether ‖v‖∞ < bound, for 0 < bound ≤ (q − 1)/2.
func NormBelow(v []Poly, bound int) bool {
	return outOfRange(Flat(v), uint32(bound)) == 0
}

// Excess is nonzero if and only if ‖v‖∞ > bound. Unlike a bool, several of them
// can be combined without a branch.
func Excess[T Scalable](v []T, bound int) uint32 {
	return outOfRange(Flat(v), uint32(bound+1))
}
