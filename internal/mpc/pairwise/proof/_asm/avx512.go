package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

func avx512() {
	reduce()
	doubleAdd()
	addIf()
	difference()
	mismatch()
}

func load(m Mem) VecVirtual {
	v := ZMM()
	VMOVDQU32(m, v)
	return v
}

func loadMask(m Mem) Register {
	k := K()
	KMOVW(m, k)
	return k
}

func constant64(x uint64) VecVirtual {
	r, v := GP64(), ZMM()
	MOVQ(U64(x), r)
	VPBROADCASTQ(r, v)
	return v
}

func parameter32(name string) VecVirtual {
	v := ZMM()
	VPBROADCASTD(Load(Param(name), GP32()), v)
	return v
}

// field does arithmetic on 16 canonical elements.
type field struct{ q VecVirtual }

func newField() field { return field{constant64(q<<32 | q)} }

func (f field) add(x, y VecVirtual) VecVirtual {
	sum, less := ZMM(), ZMM()
	VPADDD(y, x, sum)
	VPSUBD(f.q, sum, less)
	VPMINUD(less, sum, sum)
	return sum
}

func (f field) sub(x, y VecVirtual) VecVirtual {
	diff, more := ZMM(), ZMM()
	VPSUBD(y, x, diff)
	VPADDD(f.q, diff, more)
	VPMINUD(more, diff, diff)
	return diff
}

func doubleAdd() {
	function("doubleAddAVX512", "func(dst, x *uint32, f *uint64, flip uint32, n int)")
	dst, x, bits, flip, f := walk("dst", 64), walk("x", 64), walk("f", 2), parameter32("flip"), newField()
	loop(16, func() {
		term, sum := load(x.Mem), load(dst.Mem)
		VMOVDQA32(f.sub(flip, term), loadMask(bits.Mem), term)
		VMOVDQU32(f.add(f.add(sum, sum), term), dst.Mem)
	}, dst, x, bits)
	finish()
}

func addIf() {
	function("addIfAVX512", "func(dst, x, y *uint32, b *uint64, n int)")
	dst, x, y, bits, f := walk("dst", 64), walk("x", 64), walk("y", 64), walk("b", 2), newField()
	loop(16, func() {
		sum := load(x.Mem)
		VMOVDQA32(f.add(sum, load(y.Mem)), loadMask(bits.Mem), sum)
		VMOVDQU32(sum, dst.Mem)
	}, dst, x, y, bits)
	finish()
}

func difference() {
	function("differenceAVX512", "func(other, a *uint32, alpha uint32, n int)")
	other, a, α, f := walk("other", 64), walk("a", 64), parameter32("alpha"), newField()
	loop(16, func() {
		VMOVDQU32(f.sub(f.add(load(a.Mem), α), load(other.Mem)), other.Mem)
	}, other, a)
	finish()
}

func mismatch() {
	function("mismatchAVX512", "func(other, m, d *uint32, b *uint64, alpha uint32, n int) uint32")
	other, m, d, bits := walk("other", 64), walk("m", 64), walk("d", 64), walk("b", 2)
	α, f, wrong := parameter32("alpha"), newField(), constant64(0)
	minusα := f.sub(wrong, α)
	loop(16, func() {
		want := f.sub(α, load(d.Mem))
		VMOVDQA32(minusα, loadMask(bits.Mem), want)
		want = f.add(want, load(m.Mem))
		VPXORD(other.Mem, want, want)
		VPORD(want, wrong, wrong)
	}, other, m, d, bits)
	k, result := K(), GP32()
	VPTESTMD(wrong, wrong, k)
	KMOVW(k, result)
	Store(result, ReturnIndex(0))
	finish()
}

func reduce() {
	function("reduceAVX512", "func(digit0, digit1, digit2 *uint32, src *uint64, n int)")
	dst := []cursor{walk("digit0", 32), walk("digit1", 32), walk("digit2", 32)}
	src := walk("src", 128)

	evens := GLOBL("evens", RODATA|NOPTR)
	for i := range 8 {
		DATA(8*i, U64(2*i))
	}
	pickLow, pickHigh := load(evens), ZMM()
	one, modulus, reciprocal := constant64(1), constant64(q), constant64(1<<54/q)
	VPADDQ(one, pickLow, pickHigh)

	var weights [3][4]VecVirtual
	for j, row := range limbDigits {
		for i, w := range row {
			if w != 0 {
				weights[j][i] = constant64(w)
			}
		}
	}

	// divide leaves in x, below 2^57, its remainder, and returns the quotient.
	// The first estimate is less than 14 short, and the second at most 1.
	divide := func(x VecVirtual) VecVirtual {
		quotient, more, t, k := ZMM(), ZMM(), ZMM(), K()
		VPSRLQ(U8(25), x, quotient)
		VPMULUDQ(reciprocal, quotient, quotient)
		VPSRLQ(U8(29), quotient, quotient)
		VPMULLQ(modulus, quotient, t)
		VPSUBQ(t, x, x)
		VPSRLQ(U8(23), x, more)
		VPMULUDQ(modulus, more, t)
		VPSUBQ(t, x, x)
		VPADDQ(more, quotient, quotient)
		VPCMPUQ(U8(5), modulus, x, k) // x ≥ q
		VPSUBQ(modulus, x, k, x)
		VPADDQ(one, quotient, k, quotient)
		return quotient
	}

	loop(8, func() {
		// A multiplication reads only the low 32 bits of each lane.
		limbs := [4]VecVirtual{load(src.Mem), ZMM(), load(src.Mem), ZMM()}
		second := load(src.Offset(64))
		VPERMT2Q(second, pickLow, limbs[0])
		VPERMT2Q(second, pickHigh, limbs[2])
		VPSRLQ(U8(32), limbs[0], limbs[1])
		VPSRLQ(U8(32), limbs[2], limbs[3])
		var carry VecVirtual
		for j, row := range weights {
			sum := carry
			for i, w := range row {
				if w == nil {
					continue
				}
				product := ZMM()
				VPMULUDQ(w, limbs[i], product)
				if sum != nil {
					VPADDQ(sum, product, product)
				}
				sum = product
			}
			carry = divide(sum)
			VPMOVQD(sum, dst[j].Mem)
		}
	}, dst[0], dst[1], dst[2], src)
	finish()
}
