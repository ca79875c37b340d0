package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// A polynomial is 32 vectors of eight coefficients. A transform makes two passes
// over it. The outer pass does the layers of span 128, 64 and 32 on eight
// vectors at a time; the inner pass does the other five on four neighbours.
//
// twiddleTable in package mldsa lays out the factors to match: outerFactors
// entries for the outer pass, then innerFactors for each inner group.
const (
	factorSize   = 64
	outerFactors = 1 + 2 + 4
	innerFactors = 1 + 2 + 2*3
)

func twiddle(base Register, n int) factor {
	m := at(base, n*factorSize)
	return factor{m, m.Offset(32), m.Offset(36)}
}

type butterfly func(lo, hi Register, k factor)

// layer pairs the vectors that are span apart, with one factor for each block.
func layer(v []Register, span int, base Register, b butterfly) {
	blocks := len(v) / (2 * span)
	for block := range blocks {
		for j := range span {
			lo := 2*span*block + j
			b(v[lo], v[lo+span], twiddle(base, blocks-1+block))
		}
	}
}

// exchange swaps the odd runs of span lanes in v[0] with the even ones in v[1].
// It is its own inverse. Done for 4, then 2, then 1, it lines up the partners
// of each of those layers in turn.
func exchange(v []Register, span int) {
	lo, hi := YMM(), YMM()
	switch span {
	case 4:
		VPERM2I128(U8(0x20), v[1], v[0], lo)
		VPERM2I128(U8(0x31), v[1], v[0], hi)
	case 2:
		VPUNPCKLQDQ(v[1], v[0], lo)
		VPUNPCKHQDQ(v[1], v[0], hi)
	case 1:
		VMOVSLDUP(v[1], lo)
		VMOVSHDUP(v[0], hi)
		VPBLENDD(U8(oddLanes), lo, v[0], lo)
		VPBLENDD(U8(oddLanes), v[1], hi, hi)
	}
	v[0], v[1] = lo, hi
}

// laneLayer does the layer of span 4, 2 or 1 on both pairs of an inner group.
func laneLayer(v []Register, span int, base Register, b butterfly) {
	first := map[int]int{4: 3, 2: 5, 1: 7}[span]
	b(v[0], v[1], twiddle(base, first))
	b(v[2], v[3], twiddle(base, first+1))
}

func exchangeBoth(v []Register, spans ...int) {
	for _, span := range spans {
		exchange(v[:2], span)
		exchange(v[2:], span)
	}
}

// pass loads count vectors that are stride coefficients apart, lets body work on
// them, and stores them; then it moves on by step.
func pass(label string, dst, src Register, count, stride, step, limit int, body func(v []Register)) {
	loop(label, U32(limit), step, func(i Register) {
		v := make([]Register, count)
		for j := range v {
			v[j] = load(lane(src, i).Offset(4 * stride * j))
		}
		body(v)
		for j := range v {
			VMOVDQU(v[j], lane(dst, i).Offset(4*stride*j))
		}
	})
}

func outerPass(dst, src Register, body func(v []Register)) {
	pass("outer", dst, src, 8, 32, 8, 32, body)
}

func innerPass(dst, src, factors Register, body func(v []Register, factors Register)) {
	own := GP64()
	LEAQ(at(factors, outerFactors*factorSize), own)
	pass("inner", dst, src, 4, 8, 32, 256, func(v []Register) {
		body(v, own)
		ADDQ(U32(innerFactors*factorSize), own)
	})
}

// forwardNTT reduces only at the end: a layer adds at most 2q, so values stay
// below 17q.
func forwardNTT() {
	function("nttAVX2", "(dst, src, factors *uint32)")
	dst, src, factors, f, twoQ := arg("dst"), arg("src"), arg("factors"), newField(), constant(2*q)
	b := func(lo, hi Register, k factor) {
		t := YMM()
		f.mul(hi, k)
		VPADDD(twoQ, lo, t)
		VPADDD(hi, lo, lo)
		VPSUBD(hi, t, hi)
	}
	outerPass(dst, src, func(v []Register) {
		for _, span := range []int{4, 2, 1} {
			layer(v, span, factors, b)
		}
	})
	innerPass(dst, dst, factors, func(v []Register, factors Register) {
		layer(v, 2, factors, b)
		layer(v, 1, factors, b)
		for _, span := range []int{4, 2, 1} {
			exchangeBoth(v, span)
			laneLayer(v, span, factors, b)
		}
		exchangeBoth(v, 1, 2, 4)
		for _, x := range v {
			t := YMM()
			VPSRLD(U8(23), x, t)
			VPMULLD(f.q, t, t)
			VPSUBD(t, x, x)
			f.reduceOnce(x)
		}
	})
	finish()
}

// inverseNTT lets sums double in each layer, up to 256q < 2³². No operand is
// above 128q, so adding that keeps a difference positive.
func inverseNTT() {
	function("inverseNTTAVX2", "(dst, src, factors *uint32)")
	dst, src, factors, f, offset := arg("dst"), arg("src"), arg("factors"), newField(), constant(128*q)
	b := func(lo, hi Register, k factor) {
		t := YMM()
		VPSUBD(lo, offset, t)
		VPADDD(hi, lo, lo)
		VPADDD(t, hi, hi)
		f.mul(hi, k)
	}
	innerPass(dst, src, factors, func(v []Register, factors Register) {
		exchangeBoth(v, 4, 2, 1)
		for _, span := range []int{1, 2, 4} {
			laneLayer(v, span, factors, b)
			exchangeBoth(v, span)
		}
		layer(v, 1, factors, b)
		layer(v, 2, factors, b)
	})
	const nInverse = 8347681
	quotient := constant(nInverse << 32 / q)
	k := factor{constant(nInverse), quotient, quotient}
	outerPass(dst, dst, func(v []Register) {
		for _, span := range []int{1, 2, 4} {
			layer(v, span, factors, b)
		}
		for _, x := range v {
			f.mul(x, k)
			f.reduceOnce(x)
		}
	})
	finish()
}
