package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

const (
	rounds        = 10
	scheduleBytes = 16 * (rounds + 1)
	columnBytes   = 256
)

// expandKey is FIPS 197's key expansion. With the same word in all four
// columns, ShiftRows does nothing and AESENCLAST is SubWord plus Rcon.
func expandKey() {
	narrow.begin("expandKey", "func(keys, seed *byte)")
	keys := pointer("keys")
	key := narrow.load(pointer("seed"))
	rotWord := narrow.load(constant("rotWord", 0x0c0f0e0d0c0f0e0d, 0x0c0f0e0d0c0f0e0d))
	VMOVDQU(key, keys)
	for r, rcon := range []uint32{1, 2, 4, 8, 0x10, 0x20, 0x40, 0x80, 0x1b, 0x36} {
		word, t, u := GP32(), XMM(), XMM()
		MOVL(U32(rcon), word)
		VMOVD(word, u)
		VPBROADCASTD(u, u)
		VPSHUFB(rotWord, key, t)
		VAESENCLAST(u, t, t)
		for _, shift := range []U8{4, 8} {
			VPSLLDQ(shift, key, u)
			VPXOR(u, key, key)
		}
		VPXOR(t, key, key)
		VMOVDQU(key, keys.Offset(16*(r+1)))
	}
	RET()
}

// roundKey returns an operand for round r of the schedule at keys.
func (w width) roundKey(keys Mem, r int) Op {
	if w == narrow {
		return keys.Offset(16 * r)
	}
	return w.broadcast(keys.Offset(16 * r))
}

func (w width) schedule(keys Mem) []Op {
	ops := make([]Op, rounds+1)
	for r := range ops {
		ops[r] = w.roundKey(keys, r)
	}
	return ops
}

// encrypt runs AES on all the states side by side. key gives the operand for a
// state's round.
func (w width) encrypt(states []VecVirtual, key func(state, round int) Op) {
	for r := 0; r <= rounds; r++ {
		for i, s := range states {
			switch r {
			case 0:
				w.add(key(i, r), s)
			case rounds:
				VAESENCLAST(key(i, r), s, s)
			default:
				VAESENC(key(i, r), s, s)
			}
		}
	}
}

// A counter yields consecutive blocks, which differ in their low word.
type counter struct {
	w          width
	next, step VecVirtual
}

func (w width) counter(start Mem) counter {
	c := counter{w: w, next: w.broadcast(start)}
	VPADDQ(constant("laneIndex", 0, 0, 1, 0, 2, 0, 3, 0), c.next, c.next)
	c.step = w.broadcast(constant("step"+w.name, uint64(w.blocks), 0))
	return c
}

func (c counter) advance() { VPADDQ(c.step, c.next, c.next) }

func (c counter) copy() VecVirtual {
	v := c.w.vec()
	c.w.move(c.next, v)
	return v
}

func (w width) counterMode() {
	w.begin("counterMode", "func(dst, keys, start *byte, n int)")
	dst, keys, c := pointer("dst"), w.schedule(pointer("keys")), w.counter(pointer("start"))
	loop("next", integer("n"), w.ways*w.blocks, func() {
		states := make([]VecVirtual, w.ways)
		for i := range states {
			states[i] = c.copy()
			c.advance()
		}
		w.encrypt(states, func(_, r int) Op { return keys[r] })
		for i, s := range states {
			w.move(s, dst.Offset(i*w.bytes()))
		}
		advance(w.ways*w.bytes(), dst)
	})
	end()
}

// hashLoop passes π(π(x) ⊕ tweak) ⊕ π(x) to use, for each x in src ⊕ offset.
func (w width) hashLoop(use func(hashes []VecVirtual)) {
	src, keys := pointer("src"), w.schedule(pointer("keys"))
	offset, tweak := w.broadcast(pointer("offset")), w.counter(pointer("tweak"))
	π := func(states []VecVirtual) { w.encrypt(states, func(_, r int) Op { return keys[r] }) }
	loop("next", integer("n"), w.ways*w.blocks, func() {
		inner, outer := make([]VecVirtual, w.ways), make([]VecVirtual, w.ways)
		for i := range inner {
			inner[i] = w.xor(src.Offset(i*w.bytes()), offset)
		}
		π(inner)
		for i := range outer {
			outer[i] = w.xor(tweak.next, inner[i])
			tweak.advance()
		}
		π(outer)
		for i := range outer {
			w.add(inner[i], outer[i])
		}
		use(outer)
		advance(w.ways*w.bytes(), src)
	})
}

func (w width) hash() {
	w.begin("hash", "func(dst, src, keys, offset, tweak *byte, n int)")
	dst := pointer("dst")
	w.hashLoop(func(hashes []VecVirtual) {
		for i, h := range hashes {
			w.move(h, dst.Offset(i*w.bytes()))
		}
		advance(w.ways*w.bytes(), dst)
	})
	end()
}

func (w width) hashSum() {
	w.begin("hashSum", "func(sum, src, keys, offset, tweak *byte, n int)")
	sum := w.zero()
	w.hashLoop(func(hashes []VecVirtual) {
		for _, h := range hashes {
			w.add(h, sum)
		}
	})
	w.fold(sum, pointer("sum"))
	end()
}

// subspace is Subspace.Expand. It keeps eight AES states in flight. A narrow pass
// has eight leaves at one counter. A wide pass has two leaves at all of a
// column's counters, so that it loads few round keys.
func (w width) subspace() {
	w.begin("subspace", "func(sum, columns, keys, in, masks *byte, at uint64)")
	sum, columns, keys := pointer("sum"), pointer("columns"), pointer("keys")
	in, masks := pointer("in"), pointer("masks")
	span := w.blocks // registers of a column in one pass
	start := w.vec()
	VMOVQ(integer("at"), start.AsX())
	if w == wide {
		VSHUFI64X2(U8(0), start, start, start)
	}
	var offsets []uint64
	for i := range uint64(columnBytes / 16) {
		offsets = append(offsets, i, 0)
	}
	position := Mem{Base: GP64()}
	LEAQ(constant("columnIndex", offsets...), position.Base)

	left := GP64()
	MOVQ(U32(columnBytes), left)
	loop("next", left, span*w.bytes(), func() {
		sums := make([]leafSums, span)
		for first := 0; first < 16; first += 8 / span {
			if w == wide {
				// The caller goes on to the next four columns, and to the next in and sum.
				for _, line := range []int{first, first + 1} {
					PREFETCHT0(columns.Offset(4*columnBytes + 64*line))
				}
				PREFETCHT0([]Mem{in, sum}[first/8].Offset(columnBytes + 32*(first%8)))
			}
			states := w.leafStreams(keys.Offset(first*scheduleBytes), start, position, span)
			for at := range sums {
				for i := 0; i < 8/span; i += 2 {
					sums[at].addPair(w, first+i, states[i*span+at], states[(i+1)*span+at])
				}
			}
		}
		for at, s := range sums {
			x := w.load(in.Offset(at * w.bytes()))
			for j, v := range s.column {
				mask := w.broadcast(masks.Offset(16 * j))
				if w == wide {
					VPTERNLOGQ(U8(0x78), x, mask, v) // v ^= mask & x
				} else {
					VPAND(x, mask, mask)
					VPXOR(mask, v, v)
				}
				w.move(v, columns.Offset(j*columnBytes+at*w.bytes()))
			}
			w.move(w.xor(x, s.all), sum.Offset(at*w.bytes()))
		}
		advance(span*w.bytes(), sum, columns, in, position)
	})
	end()
}

// leafStreams encrypts span registers of counters under each of 8/span keys.
func (w width) leafStreams(keys Mem, start VecVirtual, offsets Mem, span int) []VecVirtual {
	states := make([]VecVirtual, 8)
	for i := range states {
		states[i] = w.vec()
		VPADDQ(offsets.Offset(i%span*w.bytes()), start, states[i])
	}
	var key Op
	w.encrypt(states, func(i, r int) Op {
		if i%span == 0 {
			key = w.roundKey(keys.Offset(i/span*scheduleBytes), r)
		}
		return key
	})
	return states
}

// leafSums holds Σ r_y, and Σ y_j·r_y for each j.
type leafSums struct {
	all    VecVirtual
	column [4]VecVirtual
}

// addPair adds the streams of leaves y, which is even, and y + 1.
func (s *leafSums) addPair(w width, y int, even, odd VecVirtual) {
	add := func(v VecVirtual, sum *VecVirtual) {
		if *sum == nil {
			*sum = w.vec()
			w.move(v, *sum)
		} else {
			w.add(v, *sum)
		}
	}
	w.add(odd, even)
	add(odd, &s.column[0])
	add(even, &s.all)
	for j := 1; j < len(s.column); j++ {
		if y>>j&1 == 1 {
			add(even, &s.column[j])
		}
	}
}
