//go:build !purego

package block

import (
	"unsafe"

	"golang.org/x/sys/cpu"
)

//go:generate go generate -C _asm .

// A kernelSet is the instructions that the kernels may use. Each set includes
// the ones before it.
type kernelSet int

const (
	portable kernelSet = iota
	narrow
	wide
)

var kernels = detect()

func detect() kernelSet {
	x := &cpu.X86
	if !x.HasAVX2 || !x.HasAES || !x.HasPCLMULQDQ {
		return portable
	}
	if x.HasAVX512F && x.HasAVX512VL && x.HasAVX512BW && x.HasAVX512DQ && x.HasBMI2 &&
		x.HasAVX512VAES && x.HasAVX512VPCLMULQDQ && x.HasAVX512GFNI {
		return wide
	}
	return narrow
}

// The kernels work in whole steps of this many blocks.
const (
	xorStep       = 16
	narrowAESStep = 4
	wideAESStep   = 32
)

func ptr[T any](p *T) *byte { return (*byte)(unsafe.Pointer(p)) }

// xorLength returns how many of n blocks the XOR kernels take.
func xorLength(n int) int {
	if kernels == portable {
		return 0
	}
	return n &^ (xorStep - 1)
}

func prefetchKernel(a []Block) {
	if n := xorLength(len(a)); n > 0 {
		prefetchNarrow(ptr(&a[0]), n)
	}
}

func xorKernel(dst, a, b []Block) int {
	n := xorLength(len(dst))
	if n > 0 && kernels == wide {
		xorWide(ptr(&dst[0]), ptr(&a[0]), ptr(&b[0]), n)
	} else if n > 0 {
		xorNarrow(ptr(&dst[0]), ptr(&a[0]), ptr(&b[0]), n)
	}
	return n
}

func xorConstKernel(dst, a []Block, c Block) int {
	n := xorLength(len(dst))
	if n > 0 && kernels == wide {
		xorConstWide(ptr(&dst[0]), ptr(&a[0]), ptr(&c), n)
	} else if n > 0 {
		xorConstNarrow(ptr(&dst[0]), ptr(&a[0]), ptr(&c), n)
	}
	return n
}

func xorIfKernel(dst, a, b []Block, bits Bits) int {
	n := xorLength(len(dst))
	if n > 0 && kernels == wide {
		xorIfWide(ptr(&dst[0]), ptr(&a[0]), ptr(&b[0]), ptr(&bits[0]), n)
	} else if n > 0 {
		xorIfNarrow(ptr(&dst[0]), ptr(&a[0]), ptr(&b[0]), ptr(&bits[0]), n)
	}
	return n
}

func xorIf2Kernel(dst, c, a, b []Block, aBits, bBits Bits) int {
	n := xorLength(len(dst))
	if n > 0 && kernels == wide {
		xorIf2Wide(ptr(&dst[0]), ptr(&c[0]), ptr(&a[0]), ptr(&b[0]), ptr(&aBits[0]), ptr(&bBits[0]), n)
	} else if n > 0 {
		xorIf2Narrow(ptr(&dst[0]), ptr(&c[0]), ptr(&a[0]), ptr(&b[0]), ptr(&aBits[0]), ptr(&bBits[0]), n)
	}
	return n
}

func xorConstIfKernel(dst, a []Block, c Block, bits Bits) int {
	n := xorLength(len(dst))
	if n > 0 && kernels == wide {
		xorConstIfWide(ptr(&dst[0]), ptr(&a[0]), ptr(&c), ptr(&bits[0]), n)
	} else if n > 0 {
		xorConstIfNarrow(ptr(&dst[0]), ptr(&a[0]), ptr(&c), ptr(&bits[0]), n)
	}
	return n
}

func sumIfKernel(sum *Block, a []Block, bits Bits) int {
	n := xorLength(len(a))
	if n == 0 || kernels != wide {
		return 0
	}
	sumIfWide(ptr(sum), ptr(&a[0]), ptr(&bits[0]), n)
	return n
}

func lowBitsKernel(a []Block, dst Bits) int {
	n := xorLength(len(a))
	if n == 0 || kernels != wide {
		return 0
	}
	lowBitsWide(ptr(&dst[0]), ptr(&a[0]), n)
	return n
}

func expandKeyKernel(keys *schedule, seed Block) bool {
	if kernels == portable {
		return false
	}
	expandKeyNarrow(ptr(keys), ptr(&seed))
	return true
}

// aesLengths splits n blocks into a part for the wide kernel and, up to whole,
// a part for the narrow one. The rest is less than a narrow step.
func aesLengths(n int) (first, whole int) {
	if kernels == wide {
		first = n &^ (wideAESStep - 1)
	}
	return first, n &^ (narrowAESStep - 1)
}

func counterModeKernel(keys *schedule, dst []Block, start Block) bool {
	if kernels == portable {
		return false
	}
	first, whole := aesLengths(len(dst))
	if first > 0 {
		counterModeWide(ptr(&dst[0]), ptr(keys), ptr(&start), first)
	}
	if at := start.plus(first); whole > first {
		counterModeNarrow(ptr(&dst[first]), ptr(keys), ptr(&at), whole-first)
	}
	if at := start.plus(whole); len(dst) > whole {
		var tail [narrowAESStep]Block
		counterModeNarrow(ptr(&tail), ptr(keys), ptr(&at), len(tail))
		copy(dst[whole:], tail[:])
		clear(tail[:])
	}
	return true
}

func hashKernel(π *schedule, dst, src []Block, offset, tweak Block) bool {
	if kernels == portable {
		return false
	}
	keys := ptr(π)
	first, whole := aesLengths(len(dst))
	if first > 0 {
		hashWide(ptr(&dst[0]), ptr(&src[0]), keys, ptr(&offset), ptr(&tweak), first)
	}
	if at := tweak.plus(first); whole > first {
		hashNarrow(ptr(&dst[first]), ptr(&src[first]), keys, ptr(&offset), ptr(&at), whole-first)
	}
	if at := tweak.plus(whole); len(dst) > whole {
		var tail [narrowAESStep]Block
		copy(tail[:], src[whole:])
		hashNarrow(ptr(&tail), ptr(&tail), keys, ptr(&offset), ptr(&at), len(tail))
		copy(dst[whole:], tail[:])
		clear(tail[:])
	}
	return true
}

func hashSumKernel(π *schedule, sum *Block, src []Block, tweak Block) int {
	if kernels == portable {
		return 0
	}
	var offset Block
	first, whole := aesLengths(len(src))
	if first > 0 {
		hashSumWide(ptr(sum), ptr(&src[0]), ptr(π), ptr(&offset), ptr(&tweak), first)
	}
	if at := tweak.plus(first); whole > first {
		hashSumNarrow(ptr(sum), ptr(&src[first]), ptr(π), ptr(&offset), ptr(&at), whole-first)
	}
	return whole
}

func productsKernel(sums []product, a, b []Block) bool {
	switch {
	case kernels == portable:
		return false
	case kernels == wide && len(b)%4 == 0:
		productsWide(ptr(&sums[0]), ptr(&a[0]), ptr(&b[0]), len(b), len(sums))
	default:
		productsNarrow(ptr(&sums[0]), ptr(&a[0]), ptr(&b[0]), len(b), len(sums))
	}
	return true
}

func subspaceKernel(s *Subspace, sum *Column, columns []Block, in *Column, at uint64) bool {
	switch kernels {
	case portable:
		return false
	case narrow:
		subspaceNarrow(ptr(sum), ptr(&columns[0]), ptr(&s.rounds), ptr(in), ptr(&s.masks), at)
	case wide:
		subspaceWide(ptr(sum), ptr(&columns[0]), ptr(&s.rounds), ptr(in), ptr(&s.masks), at)
	}
	return true
}

func transposeKernel(t, scratch *Tile) bool {
	switch kernels {
	case portable:
		return false
	case narrow:
		*scratch = *t
		transposeNarrow(ptr(t), ptr(scratch))
	case wide:
		transposeWide(ptr(t), ptr(scratch))
	}
	return true
}
