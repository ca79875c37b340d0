package block

import "unsafe"

// Bits is a packed vector of bits. Bit i is bit i%64 of word i/64.
type Bits []uint64

// Words returns the number of words that hold n bits.
func Words(n int) int { return (n + 63) / 64 }

// NewBits returns n zero bits.
func NewBits(n int) Bits { return make(Bits, Words(n)) }

// Get returns bit i.
func (b Bits) Get(i int) uint64 { return b[i>>6] >> (i & 63) & 1 }

// Set sets bit i to the low bit of bit.
func (b Bits) Set(i int, bit uint64) {
	b[i>>6] = b[i>>6]&^(1<<(i&63)) | (bit&1)<<(i&63)
}

// XOR sets b to x ⊕ y.
func (b Bits) XOR(x, y Bits) {
	x, y = x[:len(b)], y[:len(b)]
	for i := range b {
		b[i] = x[i] ^ y[i]
	}
}

// AND sets b to x ∧ y.
func (b Bits) AND(x, y Bits) {
	x, y = x[:len(b)], y[:len(b)]
	for i := range b {
		b[i] = x[i] & y[i]
	}
}

// Trim clears the bits from n to the end of their word.
func (b Bits) Trim(n int) {
	if n&63 != 0 {
		b[n>>6] &= 1<<(n&63) - 1
	}
}

// Bytes returns the memory of b, which is its encoding.
func (b Bits) Bytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(b))), len(b)*8)
}

// Blocks returns the memory of b as blocks of 128 bits.
func (b Bits) Blocks() []Block { return View(b.Bytes()) }

// CopyBits copies the n bits of src that start at from into dst, starting at
// to. The other bits of dst stay. The two ranges may not overlap.
func CopyBits(dst Bits, to int, src Bits, from, n int) {
	if (to|from)&63 == 0 {
		whole := copy(dst[to>>6:][:n>>6], src[from>>6:][:n>>6]) * 64
		to, from, n = to+whole, from+whole, n-whole
	}
	for n > 0 {
		step := min(n, 64-to&63)
		word := src[from>>6] >> (from & 63)
		if from&63+step > 64 {
			word |= src[from>>6+1] << (64 - from&63)
		}
		mask := ^uint64(0) >> (64 - step) << (to & 63)
		dst[to>>6] = dst[to>>6]&^mask | word<<(to&63)&mask
		to, from, n = to+step, from+step, n-step
	}
}
