// Command asm generates the amd64 kernels of package mldsa. Each has a portable
// twin in that package, whose name ends in Generic.
package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

const q = 8380417

func main() {
	ConstraintExpr("!purego")
	linear("addAVX2", func(f field, a, b Register) { VPADDD(b, a, a); f.reduceOnce(a) })
	linear("subAVX2", func(f field, a, b Register) { f.sub(a, b) })
	scale("scaleAVX2", false)
	scale("addScaledAVX2", true)
	dot()
	addProduct()
	outOfRange()
	pack()
	unpack()
	forwardNTT()
	inverseNTT()
	sample("sampleAddAVX2", func(f field, a, b Register) { VPADDD(b, a, a); f.reduceOnce(a) })
	sample("sampleSubAVX2", func(f field, a, b Register) { f.sub(a, b) })
	keystream()
	Generate()
}

func function(name, signature string) {
	TEXT(name, NOSPLIT, "func"+signature)
	Pragma("noescape")
}

func finish() {
	VZEROUPPER()
	RET()
}

func arg(name string) Register { return Load(Param(name), GP64()) }

func at(base Register, offset int) Mem { return Mem{Base: base, Disp: offset} }

// lane addresses the 32-bit value number i of an array.
func lane(base, i Register) Mem { return Mem{Base: base, Index: i, Scale: 4} }

func load(m Mem) Register {
	v := YMM()
	VMOVDQU(m, v)
	return v
}

func spread(r Register) Register {
	v := YMM()
	VMOVD(r, v.AsX())
	VPBROADCASTD(v.AsX(), v)
	return v
}

func constant(c uint32) Register {
	r := GP32()
	MOVL(U32(c), r)
	return spread(r)
}

// loop runs body for i = 0, step, … below the positive limit.
func loop(label string, limit Op, step int, body func(i Register)) {
	i := GP64()
	XORQ(i, i)
	Label(label)
	body(i)
	ADDQ(U32(step), i)
	CMPQ(i, limit)
	JB(LabelRef(label))
}

// table defines read-only data.
func table(name string, words ...uint64) Mem {
	m := GLOBL(name, RODATA|NOPTR)
	for i, w := range words {
		DATA(8*i, U64(w))
	}
	return m
}
