package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// products returns the carry-less products of the even words, and of the odd ones.
func (w width) products(a, b VecVirtual) (even, odd VecVirtual) {
	even, odd = w.vec(), w.vec()
	VPCLMULQDQ(U8(0x00), a, b, even)
	VPCLMULQDQ(U8(0x11), a, b, odd)
	return even, odd
}

// reduce turns what products returned into elements of the field, in order.
func (w width) reduce(even, odd VecVirtual) VecVirtual {
	lo, hi := w.vec(), w.vec()
	VPUNPCKLQDQ(odd, even, lo)
	VPUNPCKHQDQ(odd, even, hi)
	w.add(w.xor(w.right(hi, 61), w.right(hi, 60)), hi)
	w.add(w.left(hi, 1), hi) // X^4 + X^3 + X + 1 = (X + 1)(X^3 + 1)
	return w.xor(w.left(hi, 3), w.xor(hi, lo))
}

func (w width) mulEach() {
	w.begin("mulEach", "func(dst, a, b *uint64, n int)")
	dst, a, b := pointer("dst"), pointer("a"), pointer("b")
	loop(integer("n"), columnWords, func() {
		w.column(func(_, at int) {
			w.move(w.reduce(w.products(w.load(a.Offset(at)), w.load(b.Offset(at)))), dst.Offset(at))
		})
		advance(columnBytes, dst, a, b)
	})
	end()
}

// dot leaves its sum unreduced.
func (w width) dot() {
	w.begin("dot", "func(a, b *uint64, n int) (lo, hi uint64)")
	a, b, sums := pointer("a"), pointer("b"), w.zeros(2)
	loop(integer("n"), columnWords, func() {
		w.column(func(_, at int) {
			even, odd := w.products(w.load(a.Offset(at)), w.load(b.Offset(at)))
			w.add(even, sums[0])
			w.add(odd, sums[1])
		})
		advance(columnBytes, a, b)
	})
	sum, half := w.xor(sums[0], sums[1]), w.vec()
	if w == 64 {
		VEXTRACTI64X4(U8(1), sum, half.AsY())
		VPXOR(half.AsY(), sum.AsY(), sum.AsY())
	}
	if w >= 32 {
		VEXTRACTI128(U8(1), sum.AsY(), half.AsX())
		VPXOR(half.AsX(), sum.AsX(), sum.AsX())
	}
	for i, name := range []string{"lo", "hi"} {
		word := GP64()
		VPEXTRQ(U8(i), sum.AsX(), word)
		Store(word, Return(name))
	}
	end()
}

// combine takes n words of each part. The parts lie stride words apart.
func (w width) combine() {
	w.begin("combine", "func(dst, src, c *uint64, n, stride, parts int)")
	dst, src, stride := pointer("dst"), pointer("src"), integer("stride")
	SHLQ(U8(3), stride)
	loop(integer("n"), columnWords, func() {
		part, c, sums := clone(src), pointer("c"), w.zeros(2*columnBytes/int(w))
		loop(integer("parts"), 1, func() {
			factor := w.broadcast(c)
			w.column(func(i, at int) {
				even, odd := w.products(w.load(part.Offset(at)), factor)
				w.add(even, sums[2*i])
				w.add(odd, sums[2*i+1])
			})
			advance(8, c)
			ADDQ(stride, part.Base)
		})
		w.column(func(i, at int) { w.move(w.reduce(sums[2*i], sums[2*i+1]), dst.Offset(at)) })
		advance(columnBytes, dst, src)
	})
	end()
}
