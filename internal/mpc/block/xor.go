package block

import "crypto/subtle"

// XOR sets dst[i] = a[i] ⊕ b[i].
func XOR(dst, a, b []Block) {
	subtle.XORBytes(Bytes(dst), Bytes(a[:len(dst)]), Bytes(b[:len(dst)]))
}

// XORConst sets dst[i] = a[i] ⊕ c.
func XORConst(dst, a []Block, c Block) {
	for i := range dst {
		dst[i] = a[i].XOR(c)
	}
}

// XORIf sets dst[i] = a[i] ⊕ bits[i]·b[i].
func XORIf(dst, a, b []Block, bits Bits) {
	for i := range dst {
		dst[i] = a[i].XOR(b[i].If(bits.Get(i)))
	}
}

// XORConstIf sets dst[i] = a[i] ⊕ bits[i]·c.
func XORConstIf(dst, a []Block, c Block, bits Bits) {
	for i := range dst {
		dst[i] = a[i].XOR(c.If(bits.Get(i)))
	}
}

// Select sets dst[i] = bits[i]·a[i].
func Select(dst, a []Block, bits Bits) {
	for i := range dst {
		dst[i] = a[i].If(bits.Get(i))
	}
}

// LowBits packs bit 0 of each block of a into dst, and clears the rest of the
// last word.
func LowBits(a []Block, dst Bits) {
	clear(dst[:Words(len(a))])
	for i := range a {
		dst[i>>6] |= (a[i].Lo & 1) << (i & 63)
	}
}
