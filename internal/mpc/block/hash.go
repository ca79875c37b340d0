package block

// hashSpan is the number of consecutive tweaks that share a permutation.
const hashSpan = 2048

var hashKey = FromBytes([]byte("quorate/tccr/v1."))

// setFor makes k the permutation for tweak, and returns how many of the n tweaks
// from there on share it.
func (k *aesKey) setFor(tweak Block, n int) int {
	k.set(hashKey.XOR(Block{tweak.Lo &^ (hashSpan - 1), tweak.Hi}))
	return min(n, hashSpan-int(tweak.Lo%hashSpan))
}

// Hash sets dst[i] = H(tweak + i, src[i] ⊕ offset), where i is added to tweak.Lo.
//
// H(k, x) = π(π(x) ⊕ k) ⊕ π(x) is the tweakable circular correlation-robust
// hash of Guo, Katz, Wang and Yu (2020). Under one Δ, a tweak serves one pair
// x, x ⊕ Δ. H is not collision-resistant.
//
// One call to π tests a guess against every hash made with that π. So π is AES
// under a public key that changes every 2048 tweaks, and tweaks should be salted
// so that different runs do not share them.
func Hash(dst, src []Block, offset, tweak Block) {
	var π aesKey
	src = src[:len(dst)]
	for len(dst) > 0 {
		n := π.setFor(tweak, len(dst))
		π.hash(dst[:n], src, offset, tweak)
		dst, src, tweak = dst[n:], src[n:], tweak.plus(n)
	}
}

func (k *aesKey) hash(dst, src []Block, offset, tweak Block) {
	if hashKernel(&k.rounds, dst, src, offset, tweak) {
		return
	}
	for i := range dst {
		dst[i] = src[i].XOR(offset)
		encrypt(k.cipher, dst[i:])
		inner := dst[i]
		dst[i] = inner.XOR(tweak.plus(i))
		encrypt(k.cipher, dst[i:])
		dst[i] = dst[i].XOR(inner)
	}
}

// HashSum returns Σ H(tweak + i, src[i]). It compresses the MACs of opened bits
// to one block: to lie about any of them takes the hash of a MAC ⊕ Δ.
func HashSum(src []Block, tweak Block) Block {
	var π aesKey
	var sum Block
	for len(src) > 0 {
		n := π.setFor(tweak, len(src))
		done := hashSumKernel(&π.rounds, &sum, src[:n], tweak)
		rest := make([]Block, n-done)
		π.hash(rest, src[done:], Block{}, tweak.plus(done))
		for _, h := range rest {
			sum = sum.XOR(h)
		}
		src, tweak = src[n:], tweak.plus(n)
	}
	return sum
}
