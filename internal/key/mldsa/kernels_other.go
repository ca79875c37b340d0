//go:build !amd64 || purego

package mldsa

func add(dst, a, b []Element)                     { addGeneric(dst, a, b) }
func sub(dst, a, b []Element)                     { subGeneric(dst, a, b) }
func scale(dst, a []Element, k Element)           { scaleGeneric(dst, a, k) }
func addScaled(dst, a []Element, k Element)       { addScaledGeneric(dst, a, k) }
func addProduct(dst, a, b *NTTPoly)               { addProductGeneric(dst, a, b) }
func dot(dst *NTTPoly, a, b []NTTPoly)            { dotGeneric(dst, a, b) }
func outOfRange(a []Element, bound uint32) uint32 { return outOfRangeGeneric(a, bound) }
func ntt(dst *NTTPoly, src *Poly)                 { nttGeneric(dst, src) }
func inverseNTT(dst *Poly, src *NTTPoly)          { inverseNTTGeneric(dst, src) }
func pack(dst []byte, a []Element)                { packGeneric(dst, a) }
func unpack(dst []Element, src []byte) uint32     { return unpackGeneric(dst, src) }

func keystream(dst []byte, key *[32]byte, stream, block uint64) {
	keystreamGeneric(dst, key, stream, block)
}

func sample(dst []Element, stream []byte, subtract bool) []Element {
	return sampleGeneric(dst, stream, subtract)
}

// Kernels names the vector instructions in use.
func Kernels() string { return "portable" }
