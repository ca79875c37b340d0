//go:build !purego

package mldsa

import (
	"math/bits"

	"golang.org/x/sys/cpu"
)

//go:generate go run -C _asm . -out ../asm_amd64.s -stubs ../asm_amd64.go -pkg mldsa

var (
	useAVX2 = cpu.X86.HasAVX2
	useAES  = useAVX2 && cpu.X86.HasAES
	useVAES = useAES && cpu.X86.HasAVX512VAES && cpu.X86.HasAVX512BW
)

// Kernels names the vector instructions in use.
func Kernels() string {
	switch {
	case useVAES:
		return "AVX2, AVX-512 VAES"
	case useAVX2:
		return "AVX2"
	default:
		return "portable"
	}
}

// vectorPart is how many of n coefficients go to a kernel; the twin does the rest.
func vectorPart(n int) int {
	if !useAVX2 {
		return 0
	}
	return n &^ 7
}

func first(a []Element) *uint32 { return (*uint32)(&a[0]) }

// shoupQuotient returns ⌊k·2³²/q⌋ without dividing. The numerator less its
// residue is a multiple of q, so the inverse of q modulo 2³² divides it exactly.
func shoupQuotient(k Element) uint32 {
	const qInverse = 58728449
	return -uint32(Reduce(uint64(k)<<32)) * qInverse
}

func add(dst, a, b []Element) {
	n := vectorPart(len(dst))
	if n > 0 {
		addAVX2(first(dst), first(a), first(b), n)
	}
	addGeneric(dst[n:], a[n:], b[n:])
}

func sub(dst, a, b []Element) {
	n := vectorPart(len(dst))
	if n > 0 {
		subAVX2(first(dst), first(a), first(b), n)
	}
	subGeneric(dst[n:], a[n:], b[n:])
}

func scale(dst, a []Element, k Element) {
	n := vectorPart(len(dst))
	if n > 0 {
		scaleAVX2(first(dst), first(a), n, uint32(k), shoupQuotient(k))
	}
	scaleGeneric(dst[n:], a[n:], k)
}

func addScaled(dst, a []Element, k Element) {
	n := vectorPart(len(dst))
	if n > 0 {
		addScaledAVX2(first(dst), first(a), n, uint32(k), shoupQuotient(k))
	}
	addScaledGeneric(dst[n:], a[n:], k)
}

func addProduct(dst, a, b *NTTPoly) {
	if useAVX2 {
		addProductAVX2(first(dst[:]), first(a[:]), first(b[:]))
	} else {
		addProductGeneric(dst, a, b)
	}
}

func dot(dst *NTTPoly, a, b []NTTPoly) {
	if useAVX2 {
		dotAVX2(first(dst[:]), first(a[0][:]), first(b[0][:]), len(a)*N)
	} else {
		dotGeneric(dst, a, b)
	}
}

func outOfRange(a []Element, bound uint32) uint32 {
	n := vectorPart(len(a))
	out := outOfRangeGeneric(a[n:], bound)
	if n > 0 {
		out |= outOfRangeAVX2(first(a), n, bound)
	}
	return out
}

func pack(dst []byte, a []Element) {
	n := vectorPart(len(a))
	if n > 0 {
		packAVX2(&dst[0], first(a), n)
	}
	packGeneric(dst[ElementSize*n:], a[n:])
}

func unpack(dst []Element, src []byte) uint32 {
	n := vectorPart(len(dst))
	bad := unpackGeneric(dst[n:], src[ElementSize*n:])
	if n > 0 {
		bad |= unpackAVX2(first(dst), &src[0], n)
	}
	return bad
}

func ntt(dst *NTTPoly, src *Poly) {
	if useAVX2 {
		nttAVX2(first(dst[:]), first(src[:]), &forwardTwiddles[0])
	} else {
		nttGeneric(dst, src)
	}
}

func inverseNTT(dst *Poly, src *NTTPoly) {
	if useAVX2 {
		inverseNTTAVX2(first(dst[:]), first(src[:]), &inverseTwiddles[0])
	} else {
		inverseNTTGeneric(dst, src)
	}
}

var (
	forwardTwiddles = twiddleTable(func(blocks, block int) Element { return zetas[blocks+block] })
	inverseTwiddles = twiddleTable(func(blocks, block int) Element { return zetas[2*blocks-1-block] })
)

// twiddleTable lays out the factors in the order of _asm/ntt.go: for each vector
// of butterflies, eight factors and then their quotients. ζ gives the factor of
// one block in the layer that has so many blocks.
func twiddleTable(ζ func(blocks, block int) Element) []uint32 {
	var table []uint32
	// layer adds the entries of the size coefficients from start on.
	layer := func(span, start, size int) {
		shift := bits.Len(uint(span)) // a block is 2·span coefficients
		for at := start; at < start+size; at += max(2*span, 16) {
			var entry [16]uint32
			for lane := range 8 {
				w := ζ(N>>shift, (at+2*lane)>>shift)
				entry[lane], entry[8+lane] = uint32(w), shoupQuotient(w)
			}
			table = append(table, entry[:]...)
		}
	}
	for span := 128; span >= 32; span >>= 1 {
		layer(span, 0, N)
	}
	for start := 0; start < N; start += 32 {
		for span := 16; span >= 1; span >>= 1 {
			layer(span, start, 32)
		}
	}
	return append(table, 0) // the odd lanes' quotients are loaded one word further on
}

func keystream(dst []byte, key *[32]byte, stream, block uint64) {
	switch {
	case useVAES:
		keystreamVAES(&dst[0], len(dst), key, stream, block)
	case useAES:
		keystreamAESNI(&dst[0], len(dst), key, stream, block)
	default:
		keystreamGeneric(dst, key, stream, block)
	}
}

func sample(dst []Element, stream []byte, subtract bool) []Element {
	const group = 16
	for useAVX2 {
		n := min(len(dst), len(stream)/candidateSize) &^ (group - 1)
		if n == 0 {
			break
		}
		var taken int
		if subtract {
			taken = sampleSubAVX2(first(dst), &stream[0], n)
		} else {
			taken = sampleAddAVX2(first(dst), &stream[0], n)
		}
		dst, stream = dst[taken:], stream[candidateSize*taken:]
		if taken < n { // the next group has a word to leave out
			dst, stream = sampleGeneric(dst, stream[:candidateSize*group], subtract), stream[candidateSize*group:]
		}
	}
	return sampleGeneric(dst, stream, subtract)
}
