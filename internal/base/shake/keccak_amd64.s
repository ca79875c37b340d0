//go:build !purego

#include "textflag.h"

// Keccak-f[1600] (FIPS 202, Section 3.2). Lane (x, y) is in register Y(x + 5y),
// and Y25 to Y31 are scratch. Nothing here branches on the state, or indexes by it.

// PARITY sets c to the sum of a column. Table 0x96 is a ^ b ^ c.
#define PARITY(c, a0, a1, a2, a3, a4) \
	VMOVDQA64  a0, c;            \
	VPTERNLOGQ $0x96, a1, a2, c; \
	VPTERNLOGQ $0x96, a3, a4, c

// THETA adds to a column the parities of its two neighbours.
#define THETA(left, right, a0, a1, a2, a3, a4) \
	VPROLQ     $1, right, Y30;       \
	VPTERNLOGQ $0x96, left, Y30, a0; \
	VPTERNLOGQ $0x96, left, Y30, a1; \
	VPTERNLOGQ $0x96, left, Y30, a2; \
	VPTERNLOGQ $0x96, left, Y30, a3; \
	VPTERNLOGQ $0x96, left, Y30, a4

// CHI works on a row. Table 0xd2 is a ^ (~b & c).
#define CHI(a0, a1, a2, a3, a4) \
	VMOVDQA64  a0, Y25;             \
	VMOVDQA64  a1, Y26;             \
	VPTERNLOGQ $0xd2, a2, a1, a0;   \
	VPTERNLOGQ $0xd2, a3, a2, a1;   \
	VPTERNLOGQ $0xd2, a4, a3, a2;   \
	VPTERNLOGQ $0xd2, Y25, a4, a3;  \
	VPTERNLOGQ $0xd2, Y26, Y25, a4

// rounds permutes the state in the registers. It uses AX and BX.
TEXT rounds<>(SB), NOSPLIT|NOFRAME, $0
	LEAQ ·roundConstants(SB), AX
	MOVQ $24, BX

round:
	PARITY(Y25, Y0, Y5, Y10, Y15, Y20)
	PARITY(Y26, Y1, Y6, Y11, Y16, Y21)
	PARITY(Y27, Y2, Y7, Y12, Y17, Y22)
	PARITY(Y28, Y3, Y8, Y13, Y18, Y23)
	PARITY(Y29, Y4, Y9, Y14, Y19, Y24)
	THETA(Y29, Y26, Y0, Y5, Y10, Y15, Y20)
	THETA(Y25, Y27, Y1, Y6, Y11, Y16, Y21)
	THETA(Y26, Y28, Y2, Y7, Y12, Y17, Y22)
	THETA(Y27, Y29, Y3, Y8, Y13, Y18, Y23)
	THETA(Y28, Y25, Y4, Y9, Y14, Y19, Y24)

	// ρ and π, backwards along the one cycle of π.
	VMOVDQA64 Y1, Y31
	VPROLQ    $44, Y6, Y1
	VPROLQ    $20, Y9, Y6
	VPROLQ    $61, Y22, Y9
	VPROLQ    $39, Y14, Y22
	VPROLQ    $18, Y20, Y14
	VPROLQ    $62, Y2, Y20
	VPROLQ    $43, Y12, Y2
	VPROLQ    $25, Y13, Y12
	VPROLQ    $8, Y19, Y13
	VPROLQ    $56, Y23, Y19
	VPROLQ    $41, Y15, Y23
	VPROLQ    $27, Y4, Y15
	VPROLQ    $14, Y24, Y4
	VPROLQ    $2, Y21, Y24
	VPROLQ    $55, Y8, Y21
	VPROLQ    $45, Y16, Y8
	VPROLQ    $36, Y5, Y16
	VPROLQ    $28, Y3, Y5
	VPROLQ    $21, Y18, Y3
	VPROLQ    $15, Y17, Y18
	VPROLQ    $10, Y11, Y17
	VPROLQ    $6, Y7, Y11
	VPROLQ    $3, Y10, Y7
	VPROLQ    $1, Y31, Y10

	CHI(Y0, Y1, Y2, Y3, Y4)
	CHI(Y5, Y6, Y7, Y8, Y9)
	CHI(Y10, Y11, Y12, Y13, Y14)
	CHI(Y15, Y16, Y17, Y18, Y19)
	CHI(Y20, Y21, Y22, Y23, Y24)
	VPXORQ.BCST (AX), Y0, Y0
	ADDQ        $8, AX
	DECQ        BX
	JNZ         round
	RET

// RATE applies F to the lanes that a block covers.
#define RATE(F) \
	F(0, X0, Y0); F(1, X1, Y1); F(2, X2, Y2); F(3, X3, Y3); F(4, X4, Y4); \
	F(5, X5, Y5); F(6, X6, Y6); F(7, X7, Y7); F(8, X8, Y8); F(9, X9, Y9); \
	F(10, X10, Y10); F(11, X11, Y11); F(12, X12, Y12); F(13, X13, Y13); F(14, X14, Y14); \
	F(15, X15, Y15); F(16, X16, Y16)

// CAPACITY applies F to the other lanes.
#define CAPACITY(F) \
	F(17, X17, Y17); F(18, X18, Y18); F(19, X19, Y19); F(20, X20, Y20); F(21, X21, Y21); \
	F(22, X22, Y22); F(23, X23, Y23); F(24, X24, Y24)

// SCRATCH applies F to the remaining registers.
#define SCRATCH(F) \
	F(25, X25, Y25); F(26, X26, Y26); F(27, X27, Y27); F(28, X28, Y28); F(29, X29, Y29); \
	F(30, X30, Y30); F(31, X31, Y31)

#define LOAD(i, x, y) VPBROADCASTQ (8*i)(DI), y
#define ADD(i, x, y) VPXORQ.BCST (8*i)(SI), y, y
#define STORE(i, x, y) VMOVQ x, (8*i)(DI)
#define LOAD4(i, x, y) VMOVDQU64 (32*i)(DI), y
#define STORE4(i, x, y) VMOVDQU64 y, (32*i)(DI)
#define WIPE(i, x, y) VPXORQ x, x, x

// func absorb(state *[200]byte, data *byte, blocks int)
TEXT ·absorb(SB), NOSPLIT, $0-24
	MOVQ state+0(FP), DI
	MOVQ data+8(FP), SI
	MOVQ blocks+16(FP), CX
	RATE(LOAD); CAPACITY(LOAD)

block:
	RATE(ADD)
	CALL rounds<>(SB)
	ADDQ $136, SI
	DECQ CX
	JNZ  block

	RATE(STORE); CAPACITY(STORE)
	RATE(WIPE); CAPACITY(WIPE); SCRATCH(WIPE)
	VZEROUPPER
	RET

// func permuteFour(state *[25][4]uint64)
TEXT ·permuteFour(SB), NOSPLIT, $0-8
	MOVQ state+0(FP), DI
	RATE(LOAD4); CAPACITY(LOAD4)
	CALL rounds<>(SB)
	RATE(STORE4); CAPACITY(STORE4)
	RATE(WIPE); CAPACITY(WIPE); SCRATCH(WIPE)
	VZEROUPPER
	RET
