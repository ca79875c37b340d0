//go:build !purego

package gf

import "golang.org/x/sys/cpu"

// hasPMULL is whether the processor can run products_arm64.s.
var hasPMULL = cpu.ARM64.HasPMULL

//go:noescape
func mulEachNEON(dst, a, b *uint64, n int)

//go:noescape
func dotNEON(a, b *uint64, n int) (lo, hi uint64)

//go:noescape
func combineNEON(dst, src, c *uint64, n, stride, parts int)

// whole returns how many of n words the kernels take.
func whole(n int) int {
	if !hasPMULL {
		return 0
	}
	return n &^ 1
}

func mulEachKernel(dst, a, b []uint64) int {
	n := whole(len(dst))
	if n > 0 {
		mulEachNEON(&dst[0], &a[0], &b[0], n)
	}
	return n
}

func dotKernel(a, b []uint64) (lo, hi uint64, done int) {
	if done = whole(len(a)); done > 0 {
		lo, hi = dotNEON(&a[0], &b[0], done)
	}
	return lo, hi, done
}

func combineKernel(dst, src, c []uint64) int {
	n := whole(len(dst))
	if n > 0 {
		combineNEON(&dst[0], &src[0], &c[0], n, len(dst), len(c))
	}
	return n
}
