package main

import (
	"fmt"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

func avx2() {
	reduceAVX2()
	doubleAddAVX2()
	addIfAVX2()
	differenceAVX2()
	mismatchAVX2()
}

// table returns a vector in read-only memory. There are too few registers for
// every constant.
func table(name string, words ...uint64) Mem {
	m := GLOBL(name, RODATA|NOPTR)
	for i := range 4 {
		DATA(8*i, U64(words[i%len(words)]))
	}
	return m
}

// apply emits an instruction with two sources, and returns its new destination.
func apply(instruction func(...Op), a, b Op) VecVirtual {
	v := YMM()
	instruction(a, b, v)
	return v
}

// These two have no masked forms, so avo gives them three operands exactly.
func and(ops ...Op) { VPAND(ops[0], ops[1], ops[2]) }
func xor(ops ...Op) { VPXOR(ops[0], ops[1], ops[2]) }

func loadNarrow(m Mem) VecVirtual {
	v := YMM()
	VMOVDQU(m, v)
	return v
}

func broadcastNarrow(x Register) VecVirtual {
	v := YMM()
	VMOVD(x, v.AsX())
	VPBROADCASTD(v.AsX(), v)
	return v
}

// narrowField does arithmetic on 8 canonical elements.
type narrowField struct{ q, lanes VecVirtual }

func newNarrowField(name string) narrowField {
	return narrowField{
		q:     loadNarrow(table(name+"Q", q<<32|q)),
		lanes: loadNarrow(table(name+"Lanes", 2<<32|1, 8<<32|4, 32<<32|16, 128<<32|64)),
	}
}

func (f narrowField) add(x VecVirtual, y Op) VecVirtual {
	sum := apply(VPADDD, y, x)
	return apply(VPMINUD, apply(VPSUBD, f.q, sum), sum)
}

func (f narrowField) sub(x VecVirtual, y Op) VecVirtual {
	diff := apply(VPSUBD, y, x)
	return apply(VPMINUD, apply(VPADDD, f.q, diff), diff)
}

// choose returns one in the lanes whose bit is set in the byte at bits, and zero
// in the others.
func (f narrowField) choose(bits Mem, zero, one VecVirtual) VecVirtual {
	mask, out := YMM(), YMM()
	VPBROADCASTB(bits, mask)
	VPAND(f.lanes, mask, mask)
	VPCMPEQD(f.lanes, mask, mask)
	VPBLENDVB(mask, one, zero, out)
	return out
}

func doubleAddAVX2() {
	function("doubleAddAVX2", "func(dst, x *uint32, f *uint64, flip uint32, n int)")
	dst, x, bits := walk("dst", 32), walk("x", 32), walk("f", 1)
	flip, f := broadcastNarrow(Load(Param("flip"), GP32())), newNarrowField("doubleAdd")
	loop(8, func() {
		term, sum := loadNarrow(x.Mem), loadNarrow(dst.Mem)
		VMOVDQU(f.add(f.add(sum, sum), f.choose(bits.Mem, term, f.sub(flip, term))), dst.Mem)
	}, dst, x, bits)
	finish()
}

func addIfAVX2() {
	function("addIfAVX2", "func(dst, x, y *uint32, b *uint64, n int)")
	dst, x, y, bits, f := walk("dst", 32), walk("x", 32), walk("y", 32), walk("b", 1), newNarrowField("addIf")
	loop(8, func() {
		sum := loadNarrow(x.Mem)
		VMOVDQU(f.choose(bits.Mem, sum, f.add(sum, y.Mem)), dst.Mem)
	}, dst, x, y, bits)
	finish()
}

func differenceAVX2() {
	function("differenceAVX2", "func(other, a *uint32, alpha uint32, n int)")
	other, a := walk("other", 32), walk("a", 32)
	α, f := broadcastNarrow(Load(Param("alpha"), GP32())), narrowField{q: loadNarrow(table("differenceQ", q<<32|q))}
	loop(8, func() { VMOVDQU(f.sub(f.add(α, a.Mem), other.Mem), other.Mem) }, other, a)
	finish()
}

func mismatchAVX2() {
	function("mismatchAVX2", "func(other, m, d *uint32, b *uint64, alpha uint32, n int) uint32")
	other, m, d, bits := walk("other", 32), walk("m", 32), walk("d", 32), walk("b", 1)
	α, f := broadcastNarrow(Load(Param("alpha"), GP32())), newNarrowField("mismatch")
	zero, wrong := apply(xor, α, α), apply(xor, α, α)
	minusα := f.sub(zero, α)
	loop(8, func() {
		want := f.add(f.choose(bits.Mem, f.sub(α, d.Mem), minusα), m.Mem)
		VPOR(apply(xor, other.Mem, want), wrong, wrong)
	}, other, m, d, bits)
	result := GP32()
	VPMOVMSKB(apply(VPCMPEQD, zero, wrong), result)
	NOTL(result)
	Store(result, ReturnIndex(0))
	finish()
}

func reduceAVX2() {
	function("reduceAVX2", "func(digit0, digit1, digit2 *uint32, src *uint64, n int)")
	dst := []cursor{walk("digit0", 16), walk("digit1", 16), walk("digit2", 16)}
	src := walk("src", 64)
	modulus, largest := loadNarrow(table("modulus", q)), loadNarrow(table("largest", q-1))
	reciprocal := loadNarrow(table("reciprocal", 1<<54/q))
	// Unpacking leaves the blocks in the order 0, 2, 1, 3.
	order := loadNarrow(table("order", 4<<32|0, 6<<32|2))
	var weights [3][4]Op
	for j, row := range limbDigits {
		for i, w := range row {
			if w != 0 {
				weights[j][i] = table(fmt.Sprintf("limb%dDigit%d", i, j), w)
			}
		}
	}

	// divide returns the quotient and remainder of x, below 2^57. The first estimate
	// is less than 14 short, and the second at most 1. The first is too wide to
	// multiply, but q = 2^23 − 2^13 + 1.
	divide := func(x VecVirtual) (quotient, rest VecVirtual) {
		quotient = apply(VPSRLQ, U8(29), apply(VPMULUDQ, reciprocal, apply(VPSRLQ, U8(25), x)))
		rest = apply(VPADDQ, apply(VPSLLQ, U8(13), quotient), apply(VPSUBQ, quotient, x))
		VPSUBQ(apply(VPSLLQ, U8(23), quotient), rest, rest)
		more := apply(VPSRLQ, U8(23), rest)
		VPSUBQ(apply(VPMULUDQ, modulus, more), rest, rest)
		over := apply(VPCMPGTQ, largest, rest) // −1 where rest ≥ q
		VPSUBQ(apply(and, modulus, over), rest, rest)
		return apply(VPSUBQ, over, apply(VPADDQ, more, quotient)), rest
	}

	loop(4, func() {
		// A multiplication reads only the low 32 bits of each lane.
		first, second := loadNarrow(src.Mem), src.Offset(32)
		low, high := apply(VPUNPCKLQDQ, second, first), apply(VPUNPCKHQDQ, second, first)
		limbs := [4]VecVirtual{low, apply(VPSRLQ, U8(32), low), high, apply(VPSRLQ, U8(32), high)}
		var carry VecVirtual
		for j, row := range weights {
			sum := carry
			for i, w := range row {
				if w == nil {
					continue
				}
				product := apply(VPMULUDQ, w, limbs[i])
				if sum != nil {
					VPADDQ(sum, product, product)
				}
				sum = product
			}
			carry, sum = divide(sum)
			VMOVDQU(apply(VPERMD, sum, order).AsX(), dst[j].Mem)
		}
	}, dst[0], dst[1], dst[2], src)
	finish()
}
