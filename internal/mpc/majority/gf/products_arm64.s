//go:build !purego

#include "textflag.h"

// Each kernel takes a positive, even number of words, two at a time. V0 and V1
// hold the two unreduced products, or sums of them.

#define ZERO VEOR V0.B16, V0.B16, V0.B16; VEOR V1.B16, V1.B16, V1.B16

// ADDPRODUCTS adds the products of the words of V2 and V3.
#define ADDPRODUCTS \
	VPMULL  V2.D1, V3.D1, V4.Q1; VEOR V4.B16, V0.B16, V0.B16; \
	VPMULL2 V2.D2, V3.D2, V5.Q1; VEOR V5.B16, V1.B16, V1.B16

// REDUCE is the function reduce on both. It leaves the results in V2.
#define REDUCE \
	VZIP1 V1.D2, V0.D2, V2.D2; \
	VZIP2 V1.D2, V0.D2, V3.D2; \
	VUSHR $61, V3.D2, V4.D2; \
	VUSHR $60, V3.D2, V5.D2; \
	VEOR  V4.B16, V3.B16, V3.B16; \
	VEOR  V5.B16, V3.B16, V3.B16; \
	VEOR  V3.B16, V2.B16, V2.B16; \
	VSHL  $1, V3.D2, V4.D2; VEOR V4.B16, V2.B16, V2.B16; \
	VSHL  $3, V3.D2, V4.D2; VEOR V4.B16, V2.B16, V2.B16; \
	VSHL  $4, V3.D2, V4.D2; VEOR V4.B16, V2.B16, V2.B16

// func mulEachNEON(dst, a, b *uint64, n int)
TEXT ·mulEachNEON(SB), NOSPLIT, $0-32
	MOVD dst+0(FP), R0
	MOVD a+8(FP), R1
	MOVD b+16(FP), R2
	MOVD n+24(FP), R3

words:
	VLD1.P  16(R1), [V2.D2]
	VLD1.P  16(R2), [V3.D2]
	VPMULL  V2.D1, V3.D1, V0.Q1
	VPMULL2 V2.D2, V3.D2, V1.Q1
	REDUCE
	VST1.P  [V2.D2], 16(R0)
	SUB     $2, R3
	CBNZ    R3, words
	RET

// func dotNEON(a, b *uint64, n int) (lo, hi uint64)
TEXT ·dotNEON(SB), NOSPLIT, $0-40
	MOVD a+0(FP), R0
	MOVD b+8(FP), R1
	MOVD n+16(FP), R2
	ZERO

words:
	VLD1.P 16(R0), [V2.D2]
	VLD1.P 16(R1), [V3.D2]
	ADDPRODUCTS
	SUB    $2, R2
	CBNZ   R2, words
	VEOR   V1.B16, V0.B16, V0.B16
	VMOV   V0.D[0], R0
	VMOV   V0.D[1], R1
	MOVD   R0, lo+24(FP)
	MOVD   R1, hi+32(FP)
	RET

// The parts of src are stride words apart, and there is at least one.
//
// func combineNEON(dst, src, c *uint64, n, stride, parts int)
TEXT ·combineNEON(SB), NOSPLIT, $0-48
	MOVD dst+0(FP), R0
	MOVD src+8(FP), R1
	MOVD n+24(FP), R3
	MOVD stride+32(FP), R4

words:
	MOVD R1, R6
	MOVD c+16(FP), R2
	MOVD parts+40(FP), R5
	ZERO

part:
	VLD1    (R6), [V2.D2]
	VLD1R.P 8(R2), [V3.D2]
	ADDPRODUCTS
	ADD     R4<<3, R6, R6
	SUB     $1, R5
	CBNZ    R5, part
	REDUCE
	VST1.P  [V2.D2], 16(R0)
	ADD     $16, R1
	SUB     $2, R3
	CBNZ    R3, words
	RET
