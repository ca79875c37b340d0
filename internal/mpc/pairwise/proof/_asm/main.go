// Command asm generates the AVX2 and AVX-512 kernels of package proof. Each is the
// twin of a portable function in ../field.go, for a positive multiple of 16 elements.
package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
)

//go:generate go run . -out ../kernels_amd64.s -stubs ../kernels_amd64.go -pkg proof

const q = 8380417

// limbDigits[j][i] is digit j, in base q, of 2^(32i).
var limbDigits = [3][4]uint64{
	{1, 1 << 32 % q, 1 << 64 % q, 1 << 96 % q},
	{0, 1 << 32 / q, 1 << 64 / q % q, 1 << 96 / q % q},
	{0, 0, 1 << 64 / q / q, 1 << 96 / q / q % q},
}

func main() {
	ConstraintExpr("!purego")
	avx512()
	avx2()
	Generate()
}

func function(name, signature string) {
	TEXT(name, NOSPLIT, signature)
	Pragma("noescape")
}

func finish() {
	VZEROUPPER()
	RET()
}

// A cursor is a pointer that moves on by size bytes in each step of a loop.
type cursor struct {
	Mem
	size int
}

func walk(name string, size int) cursor { return cursor{Mem{Base: Load(Param(name), GP64())}, size} }

// loop emits body for every step elements of n.
func loop(step int, body func(), cursors ...cursor) {
	n := Load(Param("n"), GP64())
	Label("loop")
	body()
	for _, c := range cursors {
		ADDQ(U32(c.size), c.Base)
	}
	SUBQ(U8(step), n)
	JNZ(LabelRef("loop"))
}
