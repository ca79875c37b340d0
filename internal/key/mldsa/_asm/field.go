package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// field emits arithmetic modulo q on eight 32-bit lanes.
type field struct{ q Register }

func newField() field { return field{constant(q)} }

const oddLanes = 0xaa

// reduceOnce maps [0, 2q) to [0, q): below q, x − q wraps and is the larger.
func (f field) reduceOnce(x Register) {
	t := YMM()
	VPSUBD(f.q, x, t)
	VPMINUD(t, x, x)
}

// sub sets a = a − b.
func (f field) sub(a, b Register) {
	VPSUBD(b, a, a)
	VPADDD(f.q, a, b)
	VPMINUD(b, a, a)
}

// A factor is a multiplier w with its quotient ⌊w·2³²/q⌋, the latter once for
// the even lanes and once for the odd.
type factor struct{ w, even, odd Op }

// highHalves gathers the high 32 bits of the products of even and odd lanes.
func highHalves(even, odd Register) Register {
	VMOVSHDUP(even, even)
	VPBLENDD(U8(oddLanes), odd, even, even)
	return even
}

// mul sets x = x·w, in [0, 2q), for any 32-bit x (Shoup's method).
func (f field) mul(x Register, k factor) {
	even, odd := YMM(), YMM()
	VMOVSHDUP(x, odd)
	VPMULUDQ(k.even, x, even)
	VPMULUDQ(k.odd, odd, odd)
	quotient := highHalves(even, odd)
	VPMULLD(k.w, x, x)
	VPMULLD(f.q, quotient, quotient)
	VPSUBD(quotient, x, x)
}

// wide holds eight 64-bit values, of the even lanes and of the odd.
type wide struct{ even, odd Register }

func product(a, b Mem) wide {
	p, t := wide{load(a), YMM()}, YMM()
	VMOVSHDUP(a, p.odd)
	VMOVSHDUP(b, t)
	VPMULUDQ(b, p.even, p.even)
	VPMULUDQ(t, p.odd, p.odd)
	return p
}

// reduceWide returns x mod q for x < 2⁵⁰, by Barrett's method with
// reciprocal = ⌊2⁵⁴/q⌋. The quotient falls short by less than 1 + ½ + 2⁻⁴.
func (f field) reduceWide(x wide, reciprocal Register) Register {
	even, odd := YMM(), YMM()
	VPSRLQ(U8(22), x.even, even)
	VPSRLQ(U8(22), x.odd, odd)
	VPMULUDQ(reciprocal, even, even)
	VPMULUDQ(reciprocal, odd, odd)
	quotient := highHalves(even, odd)
	VPMULLD(f.q, quotient, quotient)
	VMOVSLDUP(x.odd, x.odd)
	VPBLENDD(U8(oddLanes), x.odd, x.even, x.even)
	VPSUBD(quotient, x.even, x.even)
	f.reduceOnce(x.even)
	return x.even
}

func linear(name string, op func(f field, a, b Register)) {
	function(name, "(dst, a, b *uint32, n int)")
	dst, a, b, f := arg("dst"), arg("a"), arg("b"), newField()
	loop("next", arg("n"), 8, func(i Register) {
		x := load(lane(a, i))
		op(f, x, load(lane(b, i)))
		VMOVDQU(x, lane(dst, i))
	})
	finish()
}

func scale(name string, accumulate bool) {
	function(name, "(dst, a *uint32, n int, k, quotient uint32)")
	dst, a, f := arg("dst"), arg("a"), newField()
	quotient := spread(Load(Param("quotient"), GP32()))
	k := factor{spread(Load(Param("k"), GP32())), quotient, quotient}
	loop("next", arg("n"), 8, func(i Register) {
		x := load(lane(a, i))
		f.mul(x, k)
		f.reduceOnce(x)
		if accumulate {
			VPADDD(lane(dst, i), x, x)
			f.reduceOnce(x)
		}
		VMOVDQU(x, lane(dst, i))
	})
	finish()
}

func addProduct() {
	function("addProductAVX2", "(dst, a, b *uint32)")
	dst, a, b, f, reciprocal := arg("dst"), arg("a"), arg("b"), newField(), constant(1<<54/q)
	loop("next", U32(256), 8, func(i Register) {
		x := f.reduceWide(product(lane(a, i), lane(b, i)), reciprocal)
		VPADDD(lane(dst, i), x, x)
		f.reduceOnce(x)
		VMOVDQU(x, lane(dst, i))
	})
	finish()
}

// dot sums the products of n/256 ≤ 16 pairs of polynomials, and reduces once.
func dot() {
	function("dotAVX2", "(dst, a, b *uint32, n int)")
	dst, a, b, n, f, reciprocal := arg("dst"), arg("a"), arg("b"), arg("n"), newField(), constant(1<<54/q)
	loop("column", U32(256), 8, func(i Register) {
		sum := wide{YMM(), YMM()}
		VPXOR(sum.even, sum.even, sum.even)
		VPXOR(sum.odd, sum.odd, sum.odd)
		loop("term", n, 256, func(j Register) {
			p := product(lane(a, j), lane(b, j))
			VPADDQ(p.even, sum.even, sum.even)
			VPADDQ(p.odd, sum.odd, sum.odd)
		})
		VMOVDQU(f.reduceWide(sum, reciprocal), lane(dst, i))
		ADDQ(U8(32), a)
		ADDQ(U8(32), b)
	})
	finish()
}

// returnAtLeast returns a nonzero value if some lane of largest reaches bound.
func returnAtLeast(largest, bound Register) {
	r := GP32()
	VPMINUD(bound, largest, largest)
	VPCMPEQD(bound, largest, largest)
	VMOVMSKPS(largest, r)
	Store(r, ReturnIndex(0))
	finish()
}

func zero() Register {
	v := YMM()
	VPXOR(v, v, v)
	return v
}

func outOfRange() {
	function("outOfRangeAVX2", "(a *uint32, n int, bound uint32) uint32")
	a, f, largest := arg("a"), newField(), zero()
	loop("next", arg("n"), 8, func(i Register) {
		x, negated := load(lane(a, i)), YMM()
		VPSUBD(x, f.q, negated)
		VPMINUD(negated, x, x)
		VPMAXUD(x, largest, largest)
	})
	returnAtLeast(largest, spread(Load(Param("bound"), GP32())))
}

// pack writes 24 bytes for every eight values.
func pack() {
	squeeze := table("packBytes", 0x0908060504020100, 0x808080800e0d0c0a, 0x0908060504020100, 0x808080800e0d0c0a)
	join := table("packWords", 1<<32|0, 4<<32|2, 6<<32|5, 7<<32|3)
	function("packAVX2", "(dst *byte, a *uint32, n int)")
	dst, a, bytes, words := arg("dst"), arg("a"), load(squeeze), load(join)
	loop("next", arg("n"), 8, func(i Register) {
		x, high := YMM(), XMM()
		VMOVDQU(lane(a, i), x)
		VPSHUFB(bytes, x, x)
		VPERMD(x, words, x)
		VEXTRACTI128(U8(1), x, high)
		VMOVDQU(x.AsX(), at(dst, 0))
		VMOVQ(high, at(dst, 16))
		ADDQ(U8(24), dst)
	})
	finish()
}

// unpack reads bytes 0–15 and 8–23 of every 24, so never past the end.
func unpack() {
	widen := table("unpackBytes", 0x8005040380020100, 0x800b0a0980080706, 0x8009080780060504, 0x800f0e0d800c0b0a)
	function("unpackAVX2", "(dst *uint32, src *byte, n int) uint32")
	dst, src, bytes, largest := arg("dst"), arg("src"), load(widen), zero()
	loop("next", arg("n"), 8, func(i Register) {
		x := YMM()
		VMOVDQU(at(src, 0), x.AsX())
		VINSERTI128(U8(1), at(src, 8), x, x)
		VPSHUFB(bytes, x, x)
		VPMAXUD(x, largest, largest)
		VMOVDQU(x, lane(dst, i))
		ADDQ(U8(24), src)
	})
	returnAtLeast(largest, constant(q))
}
