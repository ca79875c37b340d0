package block

// Each function lets a kernel do as many leading blocks as it can, and does the
// rest itself.

// XOR sets dst[i] = a[i] ⊕ b[i].
func XOR(dst, a, b []Block) {
	a, b = a[:len(dst)], b[:len(dst)]
	for i := xorKernel(dst, a, b); i < len(dst); i++ {
		dst[i] = a[i].XOR(b[i])
	}
}

// XORConst sets dst[i] = a[i] ⊕ c.
func XORConst(dst, a []Block, c Block) {
	a = a[:len(dst)]
	for i := xorConstKernel(dst, a, c); i < len(dst); i++ {
		dst[i] = a[i].XOR(c)
	}
}

// XORIf sets dst[i] = a[i] ⊕ bits[i]·b[i].
func XORIf(dst, a, b []Block, bits Bits) {
	a, b, bits = a[:len(dst)], b[:len(dst)], bits[:Words(len(dst))]
	for i := xorIfKernel(dst, a, b, bits); i < len(dst); i++ {
		dst[i] = a[i].XOR(b[i].If(bits.Get(i)))
	}
}

// XORIf2 sets dst[i] = c[i] ⊕ aBits[i]·a[i] ⊕ bBits[i]·b[i], as Beaver's method does.
func XORIf2(dst, c, a, b []Block, aBits, bBits Bits) {
	n := len(dst)
	c, a, b, aBits, bBits = c[:n], a[:n], b[:n], aBits[:Words(n)], bBits[:Words(n)]
	for i := xorIf2Kernel(dst, c, a, b, aBits, bBits); i < n; i++ {
		dst[i] = c[i].XOR(a[i].If(aBits.Get(i))).XOR(b[i].If(bBits.Get(i)))
	}
}

// XORConstIf sets dst[i] = a[i] ⊕ bits[i]·c.
func XORConstIf(dst, a []Block, c Block, bits Bits) {
	a, bits = a[:len(dst)], bits[:Words(len(dst))]
	for i := xorConstIfKernel(dst, a, c, bits); i < len(dst); i++ {
		dst[i] = a[i].XOR(c.If(bits.Get(i)))
	}
}

// SumIf returns Σ bits[i]·a[i].
func SumIf(a []Block, bits Bits) Block {
	var sum Block
	bits = bits[:Words(len(a))]
	for i := sumIfKernel(&sum, a, bits); i < len(a); i++ {
		sum = sum.XOR(a[i].If(bits.Get(i)))
	}
	return sum
}

// LowBits packs bit 0 of each block of a into dst, and clears the rest of the
// last word.
func LowBits(a []Block, dst Bits) {
	dst = dst[:Words(len(a))]
	clear(dst)
	for i := lowBitsKernel(a, dst); i < len(a); i++ {
		dst[i>>6] |= (a[i].Lo & 1) << (i & 63)
	}
}
