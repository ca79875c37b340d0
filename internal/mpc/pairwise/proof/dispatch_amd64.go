//go:build !purego

package proof

import (
	"golang.org/x/sys/cpu"

	"github.com/quorate/quorate/internal/mpc/block"
)

//go:generate go generate -C _asm .

// A kernelSet is the instructions that the kernels may use. Each set includes
// the ones before it.
type kernelSet int

const (
	portable kernelSet = iota
	avx2
	avx512
)

var kernels = detect()

func detect() kernelSet {
	switch x := &cpu.X86; {
	case !x.HasAVX2:
		return portable
	case x.HasAVX512F && x.HasAVX512DQ:
		return avx512
	}
	return avx2
}

// kernelLength returns how many of n elements the kernels take. Each function
// below does that many, checks its slices against the count, and returns it.
func kernelLength(n int) int {
	if kernels == portable {
		return 0
	}
	return n &^ 15
}

// widest returns the form of a kernel that this processor runs.
func widest[F any](forAVX2, forAVX512 F) F {
	if kernels == avx512 {
		return forAVX512
	}
	return forAVX2
}

func reduceKernel(dst vector, src []block.Block) int {
	n := kernelLength(len(src))
	if n > 0 {
		widest(reduceAVX2, reduceAVX512)(&dst[0][:n][0], &dst[1][:n][0], &dst[2][:n][0], &src[0].Lo, n)
	}
	return n
}

func doubleAddKernel(dst, x []uint32, f block.Bits, flip uint32) int {
	n := kernelLength(len(dst))
	if n > 0 {
		widest(doubleAddAVX2, doubleAddAVX512)(&dst[0], &x[:n][0], &f[:block.Words(n)][0], flip, n)
	}
	return n
}

func addIfKernel(dst, x, y []uint32, b block.Bits) int {
	n := kernelLength(len(x))
	if n > 0 {
		widest(addIfAVX2, addIfAVX512)(&dst[:n][0], &x[0], &y[:n][0], &b[:block.Words(n)][0], n)
	}
	return n
}

func differenceKernel(other, a []uint32, α uint32) int {
	n := kernelLength(len(other))
	if n > 0 {
		widest(differenceAVX2, differenceAVX512)(&other[0], &a[:n][0], α, n)
	}
	return n
}

func mismatchKernel(other, m, d []uint32, b block.Bits, α uint32) (n int, wrong uint32) {
	if n = kernelLength(len(other)); n > 0 {
		wrong = widest(mismatchAVX2, mismatchAVX512)(&other[0], &m[:n][0], &d[:n][0], &b[:block.Words(n)][0], α, n)
	}
	return n, wrong
}
