//go:build !purego

package block

import (
	"math/bits"

	"golang.org/x/sys/cpu"
)

// kernels is whether the processor has the instructions that kernels_arm64.s uses.
var kernels = cpu.ARM64.HasAES && cpu.ARM64.HasPMULL

// aesStep is the number of blocks that the AES kernels take at a time.
const aesStep = 4

// subWord applies the S-box to each byte.
func subWord(w uint32) uint32

//go:noescape
func counterModeNEON(dst *Block, keys *schedule, start *Block, n int)

//go:noescape
func hashNEON(dst, src *Block, keys *schedule, offset, tweak *Block, n int)

//go:noescape
func hashSumNEON(sum, src *Block, keys *schedule, tweak *Block, n int)

//go:noescape
func productsNEON(sums *product, a, b *Block, n, rows int)

// expandKeyKernel is FIPS 197, Algorithm 2, with two words in each half of a block.
func expandKeyKernel(keys *schedule, seed Block) bool {
	if !kernels {
		return false
	}
	keys[0] = seed
	for i, rcon := range [...]uint32{1, 2, 4, 8, 0x10, 0x20, 0x40, 0x80, 0x1b, 0x36} {
		k := keys[i]
		k.Lo ^= uint64(bits.RotateLeft32(subWord(uint32(k.Hi>>32)), -8) ^ rcon)
		k.Lo ^= k.Lo << 32
		k.Hi ^= k.Lo >> 32
		k.Hi ^= k.Hi << 32
		keys[i+1] = k
	}
	return true
}

func counterModeKernel(keys *schedule, dst []Block, start Block) bool {
	if !kernels {
		return false
	}
	whole := len(dst) &^ (aesStep - 1)
	if whole > 0 {
		counterModeNEON(&dst[0], keys, &start, whole)
	}
	if at := start.plus(whole); len(dst) > whole {
		var tail [aesStep]Block
		counterModeNEON(&tail[0], keys, &at, len(tail))
		copy(dst[whole:], tail[:])
		clear(tail[:])
	}
	return true
}

func hashKernel(π *schedule, dst, src []Block, offset, tweak Block) bool {
	if !kernels {
		return false
	}
	whole := len(dst) &^ (aesStep - 1)
	if whole > 0 {
		hashNEON(&dst[0], &src[0], π, &offset, &tweak, whole)
	}
	if at := tweak.plus(whole); len(dst) > whole {
		var tail [aesStep]Block
		copy(tail[:], src[whole:])
		hashNEON(&tail[0], &tail[0], π, &offset, &at, len(tail))
		copy(dst[whole:], tail[:])
		clear(tail[:])
	}
	return true
}

func hashSumKernel(π *schedule, sum *Block, src []Block, tweak Block) int {
	whole := len(src) &^ (aesStep - 1)
	if !kernels || whole == 0 {
		return 0
	}
	hashSumNEON(sum, &src[0], π, &tweak, whole)
	return whole
}

func productsKernel(sums []product, a, b []Block) bool {
	if kernels {
		productsNEON(&sums[0], &a[0], &b[0], len(b), len(sums))
	}
	return kernels
}

// subspaceKernel halves the streams four times. The upper half is those whose y
// has bit j set: it is added to column j, and then to the lower half.
func subspaceKernel(s *Subspace, sum *Column, columns []Block, in *Column, at uint64) bool {
	if !kernels {
		return false
	}
	var r [SubspaceSeeds]Column
	defer clear(r[:])
	for y := range r {
		counterModeNEON(&r[y][0], &s.rounds[y], &Block{Lo: at}, ColumnBlocks)
	}
	for j := SubspaceBits - 1; j >= 0; j-- {
		column := columns[j*ColumnBlocks:][:ColumnBlocks]
		for i, x := range in {
			column[i] = x.If(s.masks[j].Lo)
		}
		for y := range 1 << j {
			upper := r[1<<j+y][:]
			XOR(column, column, upper)
			XOR(r[y][:], r[y][:], upper)
		}
	}
	XOR(sum[:], in[:], r[0][:])
	return true
}
