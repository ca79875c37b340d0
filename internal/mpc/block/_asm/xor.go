package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// xorStep is the number of blocks that these kernels take at a time.
const xorStep = 16

// xors generates the kernels that set dst = a ⊕ bits·b. In each, b is a vector
// or one block, and the bits may be absent.
func (w width) xors() {
	for _, k := range []xorKernel{
		{name: "xor"},
		{name: "xorConst", constB: true},
		{name: "xorIf", hasBits: true},
		{name: "xorConstIf", constB: true, hasBits: true},
	} {
		k.generate(w)
	}
	w.xorIf2()
}

type xorKernel struct {
	name            string
	constB, hasBits bool
}

// xorRegister returns the size and the maker of a register for XOR, which needs
// no AES and so can use all of an AVX2 register.
func (w width) xorRegister() (int, func() VecVirtual) {
	if w == narrow {
		return 32, YMM
	}
	return 64, ZMM
}

func (k xorKernel) generate(w width) {
	signature := "func(dst, a, b"
	if k.hasBits {
		signature += ", bits"
	}
	w.begin(k.name, signature+" *byte, n int)")

	size, vec := w.xorRegister()
	dst, a, b := pointer("dst"), pointer("a"), pointer("b")
	moving := []Mem{dst, a}
	c := vec()
	switch {
	case !k.constB:
		moving = append(moving, b)
	case w == wide:
		VBROADCASTI32X4(b, c)
	default:
		VBROADCASTI128(b, c)
	}
	var bits selector
	if k.hasBits {
		bits = newSelector(w, pointer("bits"))
	}
	loop("next", integer("n"), xorStep, func() {
		if k.hasBits {
			bits.fetch()
		}
		for at := 0; at < 16*xorStep; at += size {
			v, out := c, vec()
			if !k.constB {
				v = vec()
				w.move(b.Offset(at), v)
			}
			if k.hasBits {
				bits.apply(v, out)
				v = out
			}
			w.xorInto(a.Offset(at), v, out)
			w.move(out, dst.Offset(at))
		}
		advance(16*xorStep, moving...)
	})
	end()
}

func (w width) xorIf2() {
	w.begin("xorIf2", "func(dst, c, a, b, aBits, bBits *byte, n int)")
	size, vec := w.xorRegister()
	dst, c, a, b := pointer("dst"), pointer("c"), pointer("a"), pointer("b")
	aBits, bBits := newSelector(w, pointer("aBits")), newSelector(w, pointer("bBits"))
	loop("next", integer("n"), xorStep, func() {
		aBits.fetch()
		bBits.fetch()
		for at := 0; at < 16*xorStep; at += size {
			term := func(m Mem, bits selector) VecVirtual {
				v, out := vec(), vec()
				w.move(m.Offset(at), v)
				bits.apply(v, out)
				return out
			}
			sum := term(a, aBits)
			w.add(term(b, bBits), sum)
			w.add(c.Offset(at), sum)
			w.move(sum, dst.Offset(at))
		}
		advance(16*xorStep, dst, c, a, b)
	})
	end()
}

// A selector zeroes the blocks whose bit is clear. It masks registers and never
// loads, whose timing could depend on the mask.
type selector struct {
	w      width
	bits   Mem
	word   GPVirtual  // wide: each bit twice, one for each half of a block
	spread GPVirtual  // wide: the even positions
	vector VecVirtual // narrow: the bits, in every word
	probe  VecVirtual // narrow: bit 0 in one block, bit 1 in the other
}

func newSelector(w width, bits Mem) selector {
	s := selector{w: w, bits: bits, word: GP32(), spread: GP32(), vector: YMM(), probe: YMM()}
	if w == wide {
		MOVL(U32(0x55555555), s.spread)
	} else {
		VMOVDQU(constant("bitProbe", 1, 1, 2, 2), s.probe)
	}
	return s
}

// fetch reads the next xorStep bits.
func (s selector) fetch() {
	if s.w == wide {
		MOVWLZX(s.bits, s.word)
		PDEPL(s.spread, s.word, s.word)
		IMUL3L(U8(3), s.word, s.word)
	} else {
		VPBROADCASTW(s.bits, s.vector)
	}
	advance(xorStep/8, s.bits)
}

// apply uses up one register's worth of the bits.
func (s selector) apply(v, out VecVirtual) {
	if s.w == wide {
		k := K()
		KMOVB(s.word, k)
		SHRL(U8(8), s.word)
		VMOVDQA64_Z(v, k, out)
		return
	}
	VPAND(s.probe, s.vector, out)
	VPCMPEQQ(s.probe, out, out)
	VPAND(v, out, out)
	VPSRLQ(U8(2), s.vector, s.vector)
}

func prefetch() {
	narrow.begin("prefetch", "func(a *byte, n int)")
	a := pointer("a")
	loop("next", integer("n"), xorStep, func() {
		for at := 0; at < 16*xorStep; at += 64 {
			PREFETCHT1(a.Offset(at))
		}
		advance(16*xorStep, a)
	})
	RET()
}

func sumIfWide() {
	wide.begin("sumIf", "func(sum, a, bits *byte, n int)")
	a, bits, sum := pointer("a"), newSelector(wide, pointer("bits")), wide.zero()
	loop("next", integer("n"), xorStep, func() {
		bits.fetch()
		for at := 0; at < 16*xorStep; at += 64 {
			v := wide.load(a.Offset(at))
			bits.apply(v, v)
			wide.add(v, sum)
		}
		advance(16*xorStep, a)
	})
	wide.fold(sum, pointer("sum"))
	end()
}

func lowBitsWide() {
	wide.begin("lowBits", "func(dst, a *byte, n int)")
	dst, a := pointer("dst"), pointer("a")
	lowWords := wide.load(constant("lowWords", 0, 2, 4, 6, 8, 10, 12, 14))
	one := wide.broadcast(constant("ones", 1, 1))
	loop("next", integer("n"), xorStep, func() {
		for i := range xorStep / 8 {
			v, k := wide.load(a.Offset(128*i)), K()
			VPERMT2Q(a.Offset(128*i+64), lowWords, v)
			VPTESTMQ(one, v, k)
			KMOVB(k, dst.Offset(i))
		}
		advance(16*xorStep, a)
		advance(xorStep/8, dst)
	})
	end()
}
