//go:build !purego

package proof

import (
	"golang.org/x/sys/cpu"

	"github.com/quorate/quorate/internal/mpc/block"
)

//go:generate go generate -C _asm .

var useKernels = cpu.X86.HasAVX512F && cpu.X86.HasAVX512DQ

// kernelLength returns how many of n elements the kernels take. Each function
// below does that many, checks its slices against the count, and returns it.
func kernelLength(n int) int {
	if !useKernels {
		return 0
	}
	return n &^ 15
}

func reduceKernel(dst vector, src []block.Block) int {
	n := kernelLength(len(src))
	if n > 0 {
		reduceAVX512(&dst[0][:n][0], &dst[1][:n][0], &dst[2][:n][0], &src[0].Lo, n)
	}
	return n
}

func doubleAddKernel(dst, x []uint32, f block.Bits, flip uint32) int {
	n := kernelLength(len(dst))
	if n > 0 {
		doubleAddAVX512(&dst[0], &x[:n][0], &f[:block.Words(n)][0], flip, n)
	}
	return n
}

func addIfKernel(dst, x, y []uint32, b block.Bits) int {
	n := kernelLength(len(x))
	if n > 0 {
		addIfAVX512(&dst[:n][0], &x[0], &y[:n][0], &b[:block.Words(n)][0], n)
	}
	return n
}

func differenceKernel(other, a []uint32, α uint32) int {
	n := kernelLength(len(other))
	if n > 0 {
		differenceAVX512(&other[0], &a[:n][0], α, n)
	}
	return n
}

func mismatchKernel(other, m, d []uint32, b block.Bits, α uint32) (n int, wrong uint32) {
	if n = kernelLength(len(other)); n > 0 {
		wrong = mismatchAVX512(&other[0], &m[:n][0], &d[:n][0], &b[:block.Words(n)][0], α, n)
	}
	return n, wrong
}
