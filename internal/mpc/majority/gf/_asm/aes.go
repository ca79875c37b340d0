package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

const rounds = 14 // of AES-256

// expandKey is FIPS 197, Algorithm 2, four words at a time.
func expandKey() {
	const w = width(16)
	TEXT("expandKey", NOSPLIT, "func(keys, key *byte)")
	Pragma("noescape")
	keys, key := pointer("keys"), pointer("key")
	last := [2]VecVirtual{w.load(key), w.load(key.Offset(16))}
	for i := range rounds + 1 {
		k := last[i%2]
		if i >= 2 {
			constant, word, t := 1<<(i/2-1), 0xff, XMM()
			if i%2 == 1 {
				constant, word = 0, 0xaa
			}
			VAESKEYGENASSIST(U8(constant), last[1-i%2], t)
			VPSHUFD(U8(word), t, t)
			for _, bytes := range []U8{4, 8} {
				shifted := XMM()
				VPSLLDQ(bytes, k, shifted)
				w.add(shifted, k)
			}
			w.add(t, k)
		}
		w.move(k, keys.Offset(16*i))
	}
	RET()
}

// broadcastBlock loads 16 bytes into every lane.
func (w width) broadcastBlock(m Mem) VecVirtual {
	v := w.vec()
	switch w {
	case 16:
		VMOVDQU(m, v)
	case 32:
		VBROADCASTI128(m, v)
	case 64:
		VBROADCASTI32X4(m, v)
	}
	return v
}

// counterMode adds the stream to whole rows. A block's counter is its last eight
// bytes, big-endian; here it is the first word of a lane until it is shuffled.
func (w width) counterMode() {
	const ways = 8
	w.begin("counterMode", "func(v *uint64, keys *byte, counter uint64, rows int)")
	v, keys, steps := pointer("v"), pointer("keys"), integer("rows")
	numbers := constant("blockNumbers", 0, 0, 1, 0, 2, 0, 3, 0, 4, 0)
	order := w.broadcastBlock(constant("counterOrder", ^uint64(0), 0x0001020304050607))
	counters, increment, first := w.vec(), w.broadcastBlock(numbers.Offset(int(w))), XMM()
	VMOVQ(integer("counter"), first)
	VPBROADCASTQ(first, counters)
	VPADDQ(numbers, counters, counters)
	IMUL3Q(U8(rowBytes/ways/w), steps, steps)
	loop(steps, 1, func() {
		var states [ways]VecVirtual
		for round := range rounds + 1 {
			key := w.broadcastBlock(keys.Offset(16 * round))
			for i, state := range states {
				switch round {
				case 0:
					states[i] = w.vec()
					VPSHUFB(order, counters, states[i])
					VPADDQ(increment, counters, counters)
					w.add(key, states[i])
				case rounds:
					VAESENCLAST(key, state, state)
					w.move(w.xor(v.Offset(i*int(w)), state), v.Offset(i*int(w)))
				default:
					VAESENC(key, state, state)
				}
			}
		}
		advance(ways*int(w), v)
	})
	end()
}
