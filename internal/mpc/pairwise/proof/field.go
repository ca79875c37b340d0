package proof

import (
	"math/bits"
	"slices"
	"unsafe"

	"github.com/quorate/quorate/internal/mpc/block"
)

// Q is the prime modulus of the relations.
const Q = 8380417

// copies is the dimension of α. A false relation passes with probability
// Q^−copies, about 2^−69.
const copies = 3

// A vector is a list of elements of Z_q^3, stored by coordinate.
type vector [copies][]uint32

// vectorBlocks returns the room that a vector of n elements takes.
func vectorBlocks(n int) int { return (4*copies*n + block.Size - 1) / block.Size }

// vectorIn returns the vector of n elements that lies at the start of room.
func vectorIn(room []block.Block, n int) vector {
	var v vector
	store := unsafe.Slice((*uint32)(unsafe.Pointer(unsafe.SliceData(room[:vectorBlocks(n)]))), copies*n)
	for c := range v {
		v[c] = store[c*n : (c+1)*n]
	}
	return v
}

// encoding returns the memory of x, which is its encoding: package block builds
// only for little-endian processors.
func encoding(x []uint32) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(x))), 4*len(x))
}

// canonical returns x mod Q for x below 2Q.
func canonical(x uint32) uint32 {
	x -= Q
	return x + Q&-(x>>31)
}

func add(x, y uint32) uint32 { return canonical(x + y) }
func sub(x, y uint32) uint32 { return canonical(x + Q - y) }

// divide returns the quotient and remainder of x by Q, for x below 2^63. The
// reciprocal errs by less than Q in 2^86, so the quotient is exact.
func divide(x uint64) (uint64, uint32) {
	const reciprocal = 1<<86/Q + 1
	high, _ := bits.Mul64(x, reciprocal)
	quotient := high >> 22
	return quotient, uint32(x - quotient*Q)
}

// The digits in base Q of 2^32, 2^64 and 2^96, modulo Q^3.
const (
	limb1Digit0, limb1Digit1              = 1 << 32 % Q, 1 << 32 / Q
	limb2Digit0, limb2Digit1, limb2Digit2 = 1 << 64 % Q, 1 << 64 / Q % Q, 1 << 64 / Q / Q
	limb3Digit0, limb3Digit1, limb3Digit2 = 1 << 96 % Q, 1 << 96 / Q % Q, 1 << 96 / Q / Q % Q
)

// reduce sets dst to the digits in base Q of each block modulo Q^3. It takes the
// whole 128 bits, so that the result is within 2^−59 of uniform. Three pieces of
// 23 bits would be biased, and the d_k would show α.
func reduce(dst vector, src []block.Block) {
	for i := reduceKernel(dst, src); i < len(src); i++ {
		x := src[i]
		x0, x1, x2, x3 := x.Lo&0xffffffff, x.Lo>>32, x.Hi&0xffffffff, x.Hi>>32
		var carry uint64
		carry, dst[0][i] = divide(x0 + x1*limb1Digit0 + x2*limb2Digit0 + x3*limb3Digit0)
		carry, dst[1][i] = divide(carry + x1*limb1Digit1 + x2*limb2Digit1 + x3*limb3Digit1)
		_, dst[2][i] = divide(carry + x2*limb2Digit2 + x3*limb3Digit2)
	}
}

// fold sets dst[i], which must be zero, to Σ 2^k·x_k. The entry x_k is lane i of
// wire k of keys, or flip minus that where f[k] has bit i set.
func fold(dst, keys []uint32, f []block.Bits, flip uint32) {
	for k, bits := range slices.Backward(f) {
		wire := keys[k*len(dst):]
		for i := doubleAddKernel(dst, wire, bits, flip); i < len(dst); i++ {
			x := wire[i] ^ (wire[i]^sub(flip, wire[i]))&-uint32(bits.Get(i))
			dst[i] = add(add(dst[i], dst[i]), x)
		}
	}
}

// difference sets other[k] to a[k] + α − other[k].
func difference(other, a []uint32, α uint32) {
	for k := differenceKernel(other, a, α); k < len(other); k++ {
		other[k] = sub(add(a[k], α), other[k])
	}
}

// addIf sets dst[k] = x[k] + b_k·y[k], for every k of x.
func addIf(dst, x, y []uint32, b block.Bits) {
	for k := addIfKernel(dst, x, y, b); k < len(x); k++ {
		dst[k] = add(x[k], y[k]&-uint32(b.Get(k)))
	}
}

// mismatch returns 0 if d_k = H(k, K'_k) + α − H(k, K'_k ⊕ Δ') for every k of
// other, which holds H(k, M'_k ⊕ Δ').
//
// If b_k is 0 then m_k is H(k, K'_k), and other[k] must be m_k + α − d_k. If it
// is 1 then m_k − d_k is H(k, K'_k ⊕ Δ'), and other[k] must be m_k − α.
func mismatch(other, m, d []uint32, b block.Bits, α uint32) uint32 {
	k, wrong := mismatchKernel(other, m, d, b, α)
	for ; k < len(other); k++ {
		one := -uint32(b.Get(k))
		wrong |= other[k] ^ add(m[k], sub(α, d[k])&^one|(Q-α)&one)
	}
	return wrong
}
