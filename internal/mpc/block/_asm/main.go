// Command _asm generates the amd64 kernels of package block.
//
// There are two sets. The narrow one needs AVX2, AES-NI and PCLMULQDQ. The wide
// one needs AVX-512, VAES, VPCLMULQDQ and GFNI, and holds four blocks in a
// register. Lengths are positive multiples of a kernel's step; the Go callers
// see to that.
package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

//go:generate go run . -out ../kernels_amd64.s -stubs ../kernels_amd64.go -pkg block

func main() {
	ConstraintExpr("!purego")
	expandKey()
	for _, w := range []width{narrow, wide} {
		w.counterMode()
		w.hash()
		w.hashSum()
		w.subspace()
		w.products()
		w.xors()
	}
	prefetch()
	sumIfWide()
	lowBitsWide()
	transposeNarrow()
	transposeWide()
	Generate()
}

// A width is a kind of vector register.
type width struct {
	name   string
	blocks int // in a register
	ways   int // AES states in flight
}

var (
	narrow = width{"Narrow", 1, 4}
	wide   = width{"Wide", 4, 8}
)

func (w width) bytes() int { return 16 * w.blocks }

// begin starts a kernel. Its pointers are to bytes, so that the stubs do not
// depend on the package's types.
func (w width) begin(name, signature string) {
	TEXT(name+w.name, NOSPLIT, signature)
	Pragma("noescape")
}

func end() {
	VZEROUPPER()
	RET()
}

func pointer(name string) Mem { return Mem{Base: Load(Param(name), GP64())} }

func integer(name string) Register { return Load(Param(name), GP64()) }

// loop repeats body, taking step off count each time, until count is zero.
func loop(label string, count Register, step int, body func()) {
	Label(label)
	body()
	SUBQ(U32(step), count)
	JNZ(LabelRef(label))
}

func advance(bytes int, pointers ...Mem) {
	for _, p := range pointers {
		ADDQ(U32(bytes), p.Base)
	}
}

func (w width) vec() VecVirtual {
	if w == wide {
		return ZMM()
	}
	return XMM()
}

func (w width) move(from, to Op) {
	if w == wide {
		VMOVDQU64(from, to)
	} else {
		VMOVDQU(from, to)
	}
}

func (w width) load(m Mem) VecVirtual {
	v := w.vec()
	w.move(m, v)
	return v
}

// broadcast loads one block into every lane.
func (w width) broadcast(m Mem) VecVirtual {
	if w == narrow {
		return w.load(m)
	}
	v := ZMM()
	VBROADCASTI32X4(m, v)
	return v
}

// add sets dst ^= src.
func (w width) add(src Op, dst VecVirtual) { w.xorInto(src, dst, dst) }

func (w width) xor(a Op, b VecVirtual) VecVirtual {
	v := w.vec()
	w.xorInto(a, b, v)
	return v
}

func (w width) xorInto(a Op, b, dst VecVirtual) {
	if w == wide {
		VPXORQ(a, b, dst)
	} else {
		VPXOR(a, b, dst)
	}
}

func (w width) zero() VecVirtual {
	v := w.vec()
	w.xorInto(v, v, v)
	return v
}

// fold adds the lanes of v to the block at m.
func (w width) fold(v VecVirtual, m Mem) {
	if w == wide {
		t := ZMM()
		VSHUFI64X2(U8(0x4e), v, v, t)
		VPXORQ(t, v, v)
		VSHUFI64X2(U8(0xb1), v, v, t)
		VPXORQ(t, v, v)
		VPXORQ(m, v.AsX(), v.AsX())
		VMOVDQU64(v.AsX(), m)
		return
	}
	VPXOR(m, v, v)
	VMOVDQU(v, m)
}

var constants = map[string]Mem{}

// constant returns read-only words, which it declares on first use.
func constant(name string, words ...uint64) Mem {
	if _, ok := constants[name]; !ok {
		constants[name] = GLOBL(name, RODATA|NOPTR)
		for i, word := range words {
			DATA(8*i, U64(word))
		}
	}
	return constants[name]
}
