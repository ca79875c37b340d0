// Package gf does bulk work on 64-bit words, read either as 64 bits side by side
// or as elements of F = GF(2)[X]/(X^64 + X^4 + X^3 + X + 1), in which bit j is
// the coefficient of X^j.
//
// Each function lets a vector kernel do as much as it can, and does the rest in
// portable code with the same result. None branches on, or indexes by, an
// argument that is not called public. A destination may be one of the sources,
// but may not overlap one otherwise.
package gf

import (
	"crypto/subtle"
	"math/bits"

	"github.com/quorate/quorate/internal/mpc/block"
)

// RowWords is the length of a [Row].
const RowWords = 64

// A Row is the unit that [AndSum] and [Gather] work on.
type Row [RowWords]uint64

// A Tile is 64 rows, one after the other.
type Tile [64 * RowWords]uint64

// Row returns row i.
func (t *Tile) Row(i int) *Row { return (*Row)(t[i*RowWords:]) }

// Bytes returns the memory of v, which is its encoding.
func Bytes(v []uint64) []byte { return block.Bits(v).Bytes() }

// Prefetch hints that v will be read soon.
func Prefetch(v []uint64) { block.Prefetch(block.Bits(v).Blocks()) }

// XOR sets dst[i] = a[i] ⊕ b[i].
func XOR(dst, a, b []uint64) {
	a, b = a[:len(dst)], b[:len(dst)]
	if i := xorKernel(dst, a, b); i < len(dst) {
		subtle.XORBytes(Bytes(dst[i:]), Bytes(a[i:]), Bytes(b[i:]))
	}
}

// AndSum sets dst to the XOR of x_p ∧ y_p, over the one or more rows p of x and y.
func AndSum(dst *Row, x, y []uint64) {
	y = y[:len(x)]
	if andSumKernel(dst, x, y) {
		return
	}
	for i := range dst {
		var sum uint64
		for p := i; p < len(x); p += RowWords {
			sum ^= x[p] & y[p]
		}
		dst[i] = sum
	}
}

// Mul returns a·b.
func Mul(a, b uint64) uint64 { return reduce(clmul(a, b)) }

// Pow returns a^n, for a public n.
func Pow(a, n uint64) uint64 {
	power := uint64(1)
	for ; n > 0; n, a = n>>1, Mul(a, a) {
		if n&1 == 1 {
			power = Mul(power, a)
		}
	}
	return power
}

// Inv returns 1/a.
func Inv(a uint64) uint64 { return Pow(a, 1<<64-2) }

// MulEach sets dst[i] = a[i]·b[i].
func MulEach(dst, a, b []uint64) {
	a, b = a[:len(dst)], b[:len(dst)]
	for i := mulEachKernel(dst, a, b); i < len(dst); i++ {
		dst[i] = Mul(a[i], b[i])
	}
}

// Dot returns Σ a[i]·b[i].
func Dot(a, b []uint64) uint64 {
	b = b[:len(a)]
	lo, hi, i := dotKernel(a, b)
	for ; i < len(a); i++ {
		l, h := clmul(a[i], b[i])
		lo, hi = lo^l, hi^h
	}
	return reduce(lo, hi)
}

// Combine sets dst = Σ c[a]·(part a of src), for one or more parts as long as dst.
func Combine(dst, src, c []uint64) {
	n := len(dst)
	src = src[:n*len(c)]
	for i := combineKernel(dst, src, c); i < n; i++ {
		var lo, hi uint64
		for a, factor := range c {
			l, h := clmul(src[a*n+i], factor)
			lo, hi = lo^l, hi^h
		}
		dst[i] = reduce(lo, hi)
	}
}

// Gather is [Combine] for parts that are rows of bits, and public c. It replaces
// word k of row j by Σ c[p]·(bit j of word k of row p). It leaves secrets in scratch.
func Gather(t, scratch *Tile, c *Row) {
	// Bit o of every result is the sum of the rows p for which c[p] has bit o set.
	choice := *c
	transpose(choice[:], 1)
	sumRows(t, scratch, &choice)
	Transpose(t)
}

// sumRows replaces row o by the sum of the rows that the bits of the public choice[o] name.
func sumRows(t, scratch *Tile, choice *Row) {
	if sumRowsKernel(t, scratch, choice) {
		return
	}
	*scratch = *t
	for o, rows := range choice {
		sum := t.Row(o)[:]
		for clear(sum); rows != 0; rows &= rows - 1 {
			XOR(sum, sum, scratch.Row(bits.TrailingZeros64(rows))[:])
		}
	}
}

// Transpose exchanges, in each column of words, bit j of row i with bit i of row j.
func Transpose(t *Tile) {
	if !transposeKernel(t) {
		transpose(t[:], RowWords)
	}
}

// transpose is Transpose for 64 rows of n words.
func transpose(v []uint64, n int) {
	for s, mask := 32, uint64(1<<32-1); s > 0; s, mask = s>>1, mask^mask<<(s>>1) {
		for rest := v; len(rest) > 0; rest = rest[2*s*n:] {
			a, b := rest[:s*n], rest[s*n:][:s*n]
			for i := range a {
				t := (a[i]>>(s&63) ^ b[i]) & mask
				a[i] ^= t << (s & 63)
				b[i] ^= t
			}
		}
	}
}

// reduce folds the high word of a sum of products, whose top bit is clear, into the low one.
func reduce(lo, hi uint64) uint64 {
	hi ^= hi>>61 ^ hi>>60
	return lo ^ hi ^ hi<<1 ^ hi<<3 ^ hi<<4
}

func clmul(a, b uint64) (lo, hi uint64) {
	product := block.CarrylessProduct(a, b)
	return product.Lo, product.Hi
}
