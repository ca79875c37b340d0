// Command _asm generates the amd64 kernels of package gf.
//
// Each kernel is written once, on columns of eight words, and comes out for three
// widths of register: 128 bits (AVX2, AES-NI and PCLMULQDQ), 256 (with VPCLMULQDQ and
// VAES too) and 512 (with AVX-512F and BW too). Lengths are positive multiples of a
// column; the Go callers see to that.
package main

import (
	"fmt"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

//go:generate go run . -out ../kernels_amd64.s -stubs ../kernels_amd64.go -pkg gf

const (
	columnWords = 8
	columnBytes = 8 * columnWords
	rowBytes    = 8 * 64
)

func main() {
	ConstraintExpr("!purego")
	extendedFeatures()
	expandKey()
	for _, w := range []width{16, 32, 64} {
		w.xorWords()
		w.andSum()
		w.mulEach()
		w.dot()
		w.combine()
		w.sumRows()
		w.transpose()
		w.counterMode()
	}
	Generate()
}

func extendedFeatures() {
	TEXT("extendedFeatures", NOSPLIT, "func() uint32")
	Doc("extendedFeatures returns ECX of CPUID leaf 7.")
	MOVL(U32(7), EAX)
	XORL(ECX, ECX)
	CPUID()
	Store(ECX, ReturnIndex(0))
	RET()
}

// A width is the size of a vector register in bytes.
type width int

func (w width) begin(name, signature string) {
	TEXT(fmt.Sprint(name, 8*w), NOSPLIT, signature)
	Pragma("noescape")
}

func end() {
	VZEROUPPER()
	RET()
}

func pointer(name string) Mem { return Mem{Base: integer(name)} }

func integer(name string) Register { return Load(Param(name), GP64()) }

func number(n int) Register {
	r := GP64()
	MOVQ(U32(n), r)
	return r
}

func clone(m Mem) Mem {
	r := GP64()
	LEAQ(m, r)
	return Mem{Base: r}
}

var labels int

// loop repeats body, taking step off count each time, until count is zero.
func loop(count Register, step int, body func()) {
	labels++
	label := fmt.Sprint("loop", labels)
	Label(label)
	body()
	SUBQ(U8(step), count)
	JNZ(LabelRef(label))
}

func advance(bytes int, pointers ...Mem) {
	for _, p := range pointers {
		ADDQ(I32(bytes), p.Base)
	}
}

// column calls body for each register of a column, with its offset in bytes.
func (w width) column(body func(i, at int)) {
	for i := range columnBytes / int(w) {
		body(i, i*int(w))
	}
}

func (w width) vec() VecVirtual { return map[width]func() VecVirtual{16: XMM, 32: YMM, 64: ZMM}[w]() }

func (w width) move(from, to Op) {
	if w == 64 {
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

func (w width) broadcast(m Mem) VecVirtual {
	v := w.vec()
	VPBROADCASTQ(m, v)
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
	if w == 64 {
		VPXORQ(a, b, dst)
	} else {
		VPXOR(a, b, dst)
	}
}

func (w width) and(a Op, b VecVirtual) VecVirtual {
	v := w.vec()
	if w == 64 {
		VPANDQ(a, b, v)
	} else {
		VPAND(a, b, v)
	}
	return v
}

func (w width) left(v VecVirtual, n int) VecVirtual {
	out := w.vec()
	VPSLLQ(U8(n), v, out)
	return out
}

func (w width) right(v VecVirtual, n int) VecVirtual {
	out := w.vec()
	VPSRLQ(U8(n), v, out)
	return out
}

func (w width) zeros(n int) []VecVirtual {
	vs := make([]VecVirtual, n)
	for i := range vs {
		vs[i] = w.vec()
		w.xorInto(vs[i], vs[i], vs[i])
	}
	return vs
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
