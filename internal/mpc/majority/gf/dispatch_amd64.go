//go:build !purego

package gf

import "golang.org/x/sys/cpu"

//go:generate go generate -C _asm .

// vectorBits is the width of the registers that the kernels use, or 0 for none.
var vectorBits = detect()

func detect() int {
	// Package cpu reports these two only beside AVX-512.
	const vaes, vpclmulqdq = 1 << 9, 1 << 10
	x := &cpu.X86
	switch {
	case !x.HasAVX2 || !x.HasPCLMULQDQ || !x.HasAES:
		return 0
	case ^extendedFeatures()&(vaes|vpclmulqdq) != 0:
		return 128
	case !x.HasAVX512F || !x.HasAVX512BW:
		return 256
	}
	return 512
}

// step is the number of words that the kernels take at a time.
const step = 8

// whole returns how many of n words the kernels take.
func whole(n int) int {
	if vectorBits == 0 {
		return 0
	}
	return n &^ (step - 1)
}

func xorKernel(dst, a, b []uint64) int {
	n := whole(len(dst))
	if n == 0 {
		return 0
	}
	switch vectorBits {
	case 512:
		xor512(&dst[0], &a[0], &b[0], n)
	case 256:
		xor256(&dst[0], &a[0], &b[0], n)
	case 128:
		xor128(&dst[0], &a[0], &b[0], n)
	}
	return n
}

func andSumKernel(dst *Row, x, y []uint64) bool {
	_ = x[RowWords-1]
	rows := len(x) / RowWords
	switch vectorBits {
	case 512:
		andSum512(&dst[0], &x[0], &y[0], rows)
	case 256:
		andSum256(&dst[0], &x[0], &y[0], rows)
	case 128:
		andSum128(&dst[0], &x[0], &y[0], rows)
	}
	return vectorBits != 0
}

func mulEachKernel(dst, a, b []uint64) int {
	n := whole(len(dst))
	if n == 0 {
		return 0
	}
	switch vectorBits {
	case 512:
		mulEach512(&dst[0], &a[0], &b[0], n)
	case 256:
		mulEach256(&dst[0], &a[0], &b[0], n)
	case 128:
		mulEach128(&dst[0], &a[0], &b[0], n)
	}
	return n
}

func dotKernel(a, b []uint64) (lo, hi uint64, done int) {
	n := whole(len(a))
	if n == 0 {
		return 0, 0, 0
	}
	switch vectorBits {
	case 512:
		lo, hi = dot512(&a[0], &b[0], n)
	case 256:
		lo, hi = dot256(&a[0], &b[0], n)
	case 128:
		lo, hi = dot128(&a[0], &b[0], n)
	}
	return lo, hi, n
}

func combineKernel(dst, src, c []uint64) int {
	n := whole(len(dst))
	if n == 0 {
		return 0
	}
	switch vectorBits {
	case 512:
		combine512(&dst[0], &src[0], &c[0], n, len(dst), len(c))
	case 256:
		combine256(&dst[0], &src[0], &c[0], n, len(dst), len(c))
	case 128:
		combine128(&dst[0], &src[0], &c[0], n, len(dst), len(c))
	}
	return n
}

// sumRowsKernel takes the rows four at a time, and tabulates their 16 sums in
// scratch. Only the public choice indexes that table.
func sumRowsKernel(t, scratch *Tile, choice *Row) bool {
	const nibbles = 0x0f0f0f0f0f0f0f0f
	var offsets [2 * len(choice)]uint64 // a byte for each four rows, in words
	for o, rows := range choice {
		offsets[2*o], offsets[2*o+1] = rows&nibbles*step, rows>>4&nibbles*step
	}
	switch vectorBits {
	case 512:
		sumRows512(&t[0], &scratch[0], &offsets[0])
	case 256:
		sumRows256(&t[0], &scratch[0], &offsets[0])
	case 128:
		sumRows128(&t[0], &scratch[0], &offsets[0])
	}
	return vectorBits != 0
}

func transposeKernel(t *Tile) bool {
	switch vectorBits {
	case 512:
		transpose512(&t[0])
	case 256:
		transpose256(&t[0])
	case 128:
		transpose128(&t[0])
	}
	return vectorBits != 0
}

func expandKeyKernel(keys *schedule, key *[32]byte) bool {
	if vectorBits != 0 {
		expandKey(&keys[0], &key[0])
	}
	return vectorBits != 0
}

// counterModeKernel adds a stream to whole rows. It is called only where expandKeyKernel works.
func counterModeKernel(v []uint64, keys *schedule, counter uint64) {
	rows := len(v) / RowWords
	switch vectorBits {
	case 512:
		counterMode512(&v[0], &keys[0], counter, rows)
	case 256:
		counterMode256(&v[0], &keys[0], counter, rows)
	default:
		counterMode128(&v[0], &keys[0], counter, rows)
	}
}
