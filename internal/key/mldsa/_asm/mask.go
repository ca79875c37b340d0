package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// sample combines 23-bit candidates into dst, sixteen at a time, and stops
// before a group that holds one to discard. It returns how many it took.
func sample(name string, op func(f field, a, b Register)) {
	function(name, "(dst *uint32, stream *byte, n int) int")
	dst, stream, n, i := arg("dst"), arg("stream"), arg("n"), GP64()
	f, low23, limit := newField(), constant(1<<23-1), constant(q-1)
	XORQ(i, i)
	Label("next")
	x, largest, over := []Register{YMM(), YMM()}, YMM(), GP32()
	for j := range x {
		VPAND(lane(stream, i).Offset(32*j), low23, x[j])
	}
	VPMAXUD(x[0], x[1], largest)
	VPCMPGTD(limit, largest, largest)
	VMOVMSKPS(largest, over)
	TESTL(over, over)
	JNZ(LabelRef("done"))
	for j := range x {
		a := load(lane(dst, i).Offset(32 * j))
		op(f, a, x[j])
		VMOVDQU(a, lane(dst, i).Offset(32*j))
	}
	ADDQ(U8(16), i)
	CMPQ(i, n)
	JB(LabelRef("next"))
	Label("done")
	Store(i, ReturnIndex(0))
	finish()
}

const roundKeys = 15

// expandKey is the AES-256 key schedule of FIPS 197, section 5.2. It hands each
// round key to keep, and uses X0 to X3.
func expandKey(key Register, keep func(round int, k VecPhysical)) {
	older, newer, word, t := X0, X1, X2, X3
	VMOVDQU(at(key, 0), older)
	VMOVDQU(at(key, 16), newer)
	keep(0, older)
	keep(1, newer)
	for round := 2; round < roundKeys; round++ {
		VAESKEYGENASSIST(U8(1<<(round/2-1)), newer, word)
		VPSHUFD(U8([]int{0xff, 0xaa}[round%2]), word, word) // with and without RotWord and Rcon
		for _, shift := range []int{4, 8} {
			VPSLLDQ(U8(shift), older, t)
			VPXOR(t, older, older)
		}
		VPXOR(word, older, older)
		keep(round, older)
		older, newer = newer, older
	}
}

// Both keystream kernels write n bytes, a multiple of 256, of AES-256-CTR. The
// counter block is the big-endian stream number, then the big-endian block number.
func keystream() {
	reverse := table("reverseWords", 0x0001020304050607, 0x08090a0b0c0d0e0f)
	keystreamAESNI(reverse)
	keystreamVAES(reverse)
}

const keystreamSignature = "(dst *byte, n int, key *[32]byte, stream, block uint64)"

// keystreamAESNI keeps its round keys on the stack.
func keystreamAESNI(reverse Mem) {
	one := table("counterOne", 0, 1)
	function("keystreamAESNI", keystreamSignature)
	dst, keys := arg("dst"), AllocLocal(16*roundKeys)
	expandKey(arg("key"), func(round int, k VecPhysical) { VMOVDQU(k, keys.Offset(16*round)) })
	state, counter, k := []VecPhysical{X0, X1, X2, X3, X4, X5, X6, X7}, X8, X9
	VMOVQ(arg("stream"), counter)
	VPINSRQ(U8(1), arg("block"), counter, counter)
	loop("next", arg("n"), 16*len(state), func(i Register) {
		for round := range roundKeys {
			VMOVDQU(keys.Offset(16*round), k)
			for j, s := range state {
				switch round {
				case 0:
					VPSHUFB(reverse, counter, s)
					VPADDQ(one, counter, counter)
					VPXOR(k, s, s)
				case roundKeys - 1:
					VAESENCLAST(k, s, s)
					VMOVDQU(s, Mem{Base: dst, Index: i, Scale: 1, Disp: 16 * j})
				default:
					VAESENC(k, s, s)
				}
			}
		}
	})
	Comment("Wipe the round keys and the last blocks.")
	for _, r := range append(state, k) {
		VPXOR(r, r, r)
	}
	for round := range roundKeys {
		VMOVDQU(k, keys.Offset(16*round))
	}
	finish()
}

// keystreamVAES keeps each round key in all four lanes of a register.
func keystreamVAES(reverse Mem) {
	offsets := table("counterOffsets", 0, 0, 0, 1, 0, 2, 0, 3)
	four := table("counterStep", 0, 4)
	function("keystreamVAES", keystreamSignature)
	dst, keys := arg("dst"), []VecPhysical{Z16, Z17, Z18, Z19, Z20, Z21, Z22, Z23, Z24, Z25, Z26, Z27, Z28, Z29, Z30}
	expandKey(arg("key"), func(round int, k VecPhysical) { VSHUFI64X2(U8(0), k.AsZ(), k.AsZ(), keys[round]) })
	counter, step, order := Z4, Z5, Z6
	VMOVQ(arg("stream"), X4)
	VPINSRQ(U8(1), arg("block"), X4, X4)
	VSHUFI64X2(U8(0), counter, counter, counter)
	VPADDQ(offsets, counter, counter)
	VBROADCASTI32X4(four, step)
	VBROADCASTI32X4(reverse, order)
	state := []VecPhysical{Z0, Z1, Z2, Z3}
	loop("next", arg("n"), 256, func(i Register) {
		for _, s := range state {
			VPSHUFB(order, counter, s)
			VPADDQ(step, counter, counter)
			VPXORQ(keys[0], s, s)
		}
		for _, k := range keys[1:14] {
			for _, s := range state {
				VAESENC(k, s, s)
			}
		}
		for j, s := range state {
			VAESENCLAST(keys[14], s, s)
			VMOVDQU64(s, Mem{Base: dst, Index: i, Scale: 1, Disp: 64 * j})
		}
	})
	Comment("Wipe the round keys and the last blocks.")
	for _, r := range append(keys, state...) {
		VPXORQ(r, r, r)
	}
	finish()
}
