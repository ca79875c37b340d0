package mldsa

import (
	"crypto"
	"crypto/sha256"
	"crypto/sha3"
	"crypto/sha512"
	"fmt"
	"hash"
	"strings"

	"github.com/quorate/quorate/internal/base/shake"
)

// MaxContextSize is the longest context string that FIPS 204 allows.
const MaxContextSize = 255

// PreHash says how a message enters μ: whole (Pure), or as its digest under one
// of the functions of HashML-DSA. The value of such a function is the last arc
// of its object identifier, 2.16.840.1.101.3.4.2.x.
type PreHash uint8

// Pure ML-DSA, and the twelve approved functions.
const (
	Pure PreHash = iota
	SHA256
	SHA384
	SHA512
	SHA224
	SHA512t224
	SHA512t256
	SHA3x224
	SHA3x256
	SHA3x384
	SHA3x512
	SHAKE128
	SHAKE256
)

var preHashes = [...]struct {
	name string
	std  crypto.Hash
	new  func() hash.Hash
}{
	Pure:       {name: "pure"},
	SHA256:     {"SHA-256", crypto.SHA256, sha256.New},
	SHA384:     {"SHA-384", crypto.SHA384, sha512.New384},
	SHA512:     {"SHA-512", crypto.SHA512, sha512.New},
	SHA224:     {"SHA-224", crypto.SHA224, sha256.New224},
	SHA512t224: {"SHA-512/224", crypto.SHA512_224, sha512.New512_224},
	SHA512t256: {"SHA-512/256", crypto.SHA512_256, sha512.New512_256},
	SHA3x224:   {"SHA3-224", crypto.SHA3_224, func() hash.Hash { return sha3.New224() }},
	SHA3x256:   {"SHA3-256", crypto.SHA3_256, func() hash.Hash { return sha3.New256() }},
	SHA3x384:   {"SHA3-384", crypto.SHA3_384, func() hash.Hash { return sha3.New384() }},
	SHA3x512:   {"SHA3-512", crypto.SHA3_512, func() hash.Hash { return sha3.New512() }},
	SHAKE128:   {"SHAKE128", 0, func() hash.Hash { return fixedSHAKE{sha3.NewSHAKE128(), 32} }},
	SHAKE256:   {"SHAKE256", 0, func() hash.Hash { return fixedSHAKE{sha3.NewSHAKE256(), 64} }},
}

// PreHashNames lists the functions of HashML-DSA.
func PreHashNames() []string {
	names := make([]string, 0, SHAKE256)
	for h := SHA256; h <= SHAKE256; h++ {
		names = append(names, h.String())
	}
	return names
}

// PreHashByName finds a function by a name such as "SHA-512", "sha512",
// "SHA2-512" or "shake-256", or Pure by "pure".
func PreHashByName(name string) (PreHash, error) {
	short := strings.Replace(strings.ToUpper(name), "SHA2-", "SHA-", 1)
	for h := Pure; h <= SHAKE256; h++ {
		if sameName(short, h.String()) {
			return h, nil
		}
	}
	return 0, fmt.Errorf("unknown hash function %q: use one of %s", name, strings.Join(PreHashNames(), ", "))
}

// PreHashOf finds the function that the standard library calls std.
func PreHashOf(std crypto.Hash) (PreHash, error) {
	for h := Pure; h <= SHAKE256; h++ {
		if preHashes[h].std == std {
			return h, nil
		}
	}
	return 0, fmt.Errorf("%v is not a hash function of HashML-DSA", std)
}

// Valid reports whether h is one of the constants above.
func (h PreHash) Valid() bool { return h <= SHAKE256 }

// String returns the function's name.
func (h PreHash) String() string {
	if !h.Valid() {
		return fmt.Sprintf("PreHash(%d)", uint8(h))
	}
	return preHashes[h].name
}

// New returns the hash function. h must be valid and not Pure.
func (h PreHash) New() hash.Hash { return preHashes[h].new() }

// fixedSHAKE is a SHAKE function cut to the length that FIPS 204 gives it.
type fixedSHAKE struct {
	*sha3.SHAKE

	size int
}

func (s fixedSHAKE) Size() int { return s.size }

func (s fixedSHAKE) Sum(b []byte) []byte {
	state, digest := *s.SHAKE, make([]byte, s.size)
	_, _ = state.Read(digest) // never fails
	return append(b, digest...)
}

// MuHasher computes μ from a message that is written to it piece by piece.
type MuHasher struct {
	μ   *shake.Hash
	pre hash.Hash // nil in pure ML-DSA
}

// NewMu starts μ = H(tr ‖ M′) for the given context: M′ is that of FIPS 204,
// Algorithm 2 if h is Pure, and of Algorithm 4 otherwise.
func (vk *VerifyingKey) NewMu(h PreHash, context string) (*MuHasher, error) {
	if len(context) > MaxContextSize {
		return nil, fmt.Errorf("the context has %d bytes, and ML-DSA allows at most %d", len(context), MaxContextSize)
	}
	if !h.Valid() {
		return nil, fmt.Errorf("unknown hash function number %d", uint8(h))
	}
	if h == Pure {
		return &MuHasher{μ: newH(vk.tr[:], []byte{0, byte(len(context))}, []byte(context))}, nil
	}
	oid := []byte{0x06, 0x09, 0x60, 0x86, 0x48, 0x01, 0x65, 0x03, 0x04, 0x02, byte(h)}
	return &MuHasher{μ: newH(vk.tr[:], []byte{1, byte(len(context))}, []byte(context), oid), pre: h.New()}, nil
}

// Write adds to the message. It never fails.
func (m *MuHasher) Write(b []byte) (int, error) {
	if m.pre != nil {
		return m.pre.Write(b)
	}
	return m.μ.Write(b)
}

// Sum returns μ for the message written so far.
func (m *MuHasher) Sum() (μ [MuSize]byte) {
	state := *m.μ
	if m.pre != nil {
		absorb(&state, m.pre.Sum(nil))
	}
	squeeze(&state, μ[:])
	return μ
}
