// Package block does bulk work on 128-bit blocks: XOR and selection by bits,
// an AES generator, a tweakable correlation-robust hash, products in GF(2^128)
// and bit transposition.
//
// Each bulk function has a portable form, and amd64 and arm64 have kernels that give
// the same result. None branches on, or indexes by, the data. The first slice
// argument sets the length, the others must be at least as long, and the
// destination may be one of the sources but may not overlap one otherwise.
package block

import (
	"crypto/rand"
	"encoding/binary"
	"unsafe"
)

// Size is the length of an encoded Block in bytes.
const Size = 16

// A Block is 128 bits: a key, a MAC, a wire label, or an element of GF(2^128)
// whose bit i is the coefficient of X^i.
type Block struct{ Lo, Hi uint64 }

// Prefetch hints that v will be read soon. Called in small pieces between other
// work, it hides the wait for memory.
func Prefetch(v []Block) { prefetchKernel(v) }

// Random returns a block from crypto/rand.
func Random() Block {
	var b [Size]byte
	defer clear(b[:])
	rand.Read(b[:])
	return FromBytes(b[:])
}

// FromBytes decodes the first Size bytes of b, little-endian.
func FromBytes(b []byte) Block {
	return Block{binary.LittleEndian.Uint64(b), binary.LittleEndian.Uint64(b[8:])}
}

// Append appends the encoding of a to b.
func (a Block) Append(b []byte) []byte {
	return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(b, a.Lo), a.Hi)
}

// XOR returns a ⊕ b.
func (a Block) XOR(b Block) Block { return Block{a.Lo ^ b.Lo, a.Hi ^ b.Hi} }

// If returns a if the low bit of bit is set, and zero otherwise.
func (a Block) If(bit uint64) Block {
	mask := -(bit & 1)
	return Block{a.Lo & mask, a.Hi & mask}
}

// Bit returns bit i of a, for a public i below 128.
func (a Block) Bit(i int) uint64 {
	if i < 64 {
		return a.Lo >> i & 1
	}
	return a.Hi >> (i - 64) & 1
}

// Equal reports whether a and b are equal, without showing where they differ.
func (a Block) Equal(b Block) bool { return (a.Lo^b.Lo)|(a.Hi^b.Hi) == 0 }

// Bytes returns the memory of v, which is its encoding.
func Bytes(v []Block) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(v))), len(v)*Size)
}

// View returns the whole blocks that b encodes. It shares b's memory if b is
// aligned, as the result of [Bytes] is, and is a copy otherwise.
func View(b []byte) []Block {
	p := unsafe.Pointer(unsafe.SliceData(b))
	if uintptr(p)%unsafe.Alignof(Block{}) == 0 && len(b) >= Size {
		return unsafe.Slice((*Block)(p), len(b)/Size)
	}
	v := make([]Block, len(b)/Size)
	copy(Bytes(v), b)
	return v
}
