//go:build !purego

#include "textflag.h"

// The AES kernels work on four blocks, in V0 to V3. V16 to V26 hold the round
// keys, V28 the next counter or tweak, and V27 what is added to it. Each takes a
// positive multiple of four blocks.

#define LOAD(keys, counter) \
	VLD1.P 64(keys), [V16.B16, V17.B16, V18.B16, V19.B16]; \
	VLD1.P 64(keys), [V20.B16, V21.B16, V22.B16, V23.B16]; \
	VLD1   (keys), [V24.B16, V25.B16, V26.B16]; \
	VLD1   (counter), [V28.D2]; \
	VMOVQ  $1, $0, V27

#define ROUND(key) \
	AESE key.B16, V0.B16; AESMC V0.B16, V0.B16; \
	AESE key.B16, V1.B16; AESMC V1.B16, V1.B16; \
	AESE key.B16, V2.B16; AESMC V2.B16, V2.B16; \
	AESE key.B16, V3.B16; AESMC V3.B16, V3.B16

#define LAST(x) AESE V25.B16, x.B16; VEOR V26.B16, x.B16, x.B16

#define ENCRYPT \
	ROUND(V16); ROUND(V17); ROUND(V18); ROUND(V19); ROUND(V20); \
	ROUND(V21); ROUND(V22); ROUND(V23); ROUND(V24); \
	LAST(V0); LAST(V1); LAST(V2); LAST(V3)

// ADD4 adds a to d to the four blocks.
#define ADD4(a, b, c, d) \
	VEOR a.B16, V0.B16, V0.B16; VEOR b.B16, V1.B16, V1.B16; \
	VEOR c.B16, V2.B16, V2.B16; VEOR d.B16, V3.B16, V3.B16

#define COUNT(x) VMOV V28.B16, x.B16; VADD V27.D2, V28.D2, V28.D2

#define TWEAK(x, inner) \
	VMOV x.B16, inner.B16; VEOR V28.B16, x.B16, x.B16; VADD V27.D2, V28.D2, V28.D2

// HASH replaces each x by π(π(x) ⊕ k) ⊕ π(x).
#define HASH \
	ENCRYPT; \
	TWEAK(V0, V4); TWEAK(V1, V5); TWEAK(V2, V6); TWEAK(V3, V7); \
	ENCRYPT; \
	ADD4(V4, V5, V6, V7)

// With one word in all four columns, ShiftRows changes nothing.
//
// func subWord(w uint32) uint32
TEXT ·subWord(SB), NOSPLIT, $0-12
	MOVWU w+0(FP), R0
	VDUP  R0, V0.S4
	VEOR  V1.B16, V1.B16, V1.B16
	AESE  V1.B16, V0.B16
	VMOV  V0.S[0], R0
	MOVW  R0, ret+8(FP)
	RET

// func counterModeNEON(dst *Block, keys *schedule, start *Block, n int)
TEXT ·counterModeNEON(SB), NOSPLIT, $0-32
	MOVD dst+0(FP), R0
	MOVD keys+8(FP), R1
	MOVD start+16(FP), R2
	MOVD n+24(FP), R3
	LOAD(R1, R2)

blocks:
	COUNT(V0); COUNT(V1); COUNT(V2); COUNT(V3)
	ENCRYPT
	VST1.P [V0.B16, V1.B16, V2.B16, V3.B16], 64(R0)
	SUB    $4, R3
	CBNZ   R3, blocks
	RET

// func hashNEON(dst, src *Block, keys *schedule, offset, tweak *Block, n int)
TEXT ·hashNEON(SB), NOSPLIT, $0-48
	MOVD dst+0(FP), R0
	MOVD src+8(FP), R1
	MOVD keys+16(FP), R2
	MOVD offset+24(FP), R3
	MOVD tweak+32(FP), R4
	MOVD n+40(FP), R5
	LOAD(R2, R4)
	VLD1 (R3), [V29.B16]

blocks:
	VLD1.P 64(R1), [V0.B16, V1.B16, V2.B16, V3.B16]
	ADD4(V29, V29, V29, V29)
	HASH
	VST1.P [V0.B16, V1.B16, V2.B16, V3.B16], 64(R0)
	SUB    $4, R5
	CBNZ   R5, blocks
	RET

// func hashSumNEON(sum, src *Block, keys *schedule, tweak *Block, n int)
TEXT ·hashSumNEON(SB), NOSPLIT, $0-40
	MOVD sum+0(FP), R0
	MOVD src+8(FP), R1
	MOVD keys+16(FP), R2
	MOVD tweak+24(FP), R3
	MOVD n+32(FP), R4
	LOAD(R2, R3)
	VLD1 (R0), [V29.B16]

blocks:
	VLD1.P 64(R1), [V0.B16, V1.B16, V2.B16, V3.B16]
	HASH
	VEOR   V1.B16, V0.B16, V0.B16
	VEOR   V3.B16, V2.B16, V2.B16
	VEOR   V2.B16, V0.B16, V0.B16
	VEOR   V0.B16, V29.B16, V29.B16
	SUB    $4, R4
	CBNZ   R4, blocks
	VST1   [V29.B16], (R0)
	RET

// V0, V1 and V2 hold a product's lo, mid and hi. Both n and rows are positive.
//
// func productsNEON(sums *product, a, b *Block, n, rows int)
TEXT ·productsNEON(SB), NOSPLIT, $0-40
	MOVD sums+0(FP), R0
	MOVD a+8(FP), R1
	MOVD rows+32(FP), R4

row:
	MOVD b+16(FP), R2
	MOVD n+24(FP), R3
	VLD1 (R0), [V0.B16, V1.B16, V2.B16]

term:
	VLD1.P  16(R1), [V3.B16]
	VLD1.P  16(R2), [V4.B16]
	VEXT    $8, V3.B16, V3.B16, V5.B16
	VEXT    $8, V4.B16, V4.B16, V6.B16
	VEOR    V3.B16, V5.B16, V5.B16
	VEOR    V4.B16, V6.B16, V6.B16
	VPMULL  V3.D1, V4.D1, V7.Q1
	VEOR    V7.B16, V0.B16, V0.B16
	VPMULL  V5.D1, V6.D1, V7.Q1
	VEOR    V7.B16, V1.B16, V1.B16
	VPMULL2 V3.D2, V4.D2, V7.Q1
	VEOR    V7.B16, V2.B16, V2.B16
	SUB     $1, R3
	CBNZ    R3, term
	VST1    [V0.B16, V1.B16, V2.B16], (R0)
	ADD     $64, R0
	SUB     $1, R4
	CBNZ    R4, row
	RET
