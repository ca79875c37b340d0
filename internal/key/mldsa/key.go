package mldsa

import (
	stdmldsa "crypto/mldsa"
	"errors"
	"fmt"
	"io"
	"slices"
)

// maxL is the largest ℓ, and maxK the largest k, of any parameter set.
const maxK, maxL = 8, 7

// Matrix is the public matrix A of a key. It is safe for concurrent use.
type Matrix struct {
	params *Params
	ρ      [SeedSize]byte
	aHat   []NTTPoly // row by row
}

// NewMatrix expands A from ρ.
func NewMatrix(p *Params, ρ [SeedSize]byte) *Matrix {
	return &Matrix{params: p, ρ: ρ, aHat: p.expandA(&ρ)}
}

// Params returns the parameter set.
func (a *Matrix) Params() *Params { return a.params }

// Rho returns ρ, the seed of A.
func (a *Matrix) Rho() [SeedSize]byte { return a.ρ }

// MulNTT sets ŵ = Â∘ŷ. The two must not overlap.
func (a *Matrix) MulNTT(wHat, yHat []NTTPoly) {
	l := a.params.L
	sameLength(len(wHat), a.params.K)
	sameLength(len(yHat), l)
	for i := range wHat {
		dot(&wHat[i], a.aHat[i*l:][:l], yHat)
	}
}

// Mul sets w = A·y.
func (a *Matrix) Mul(w, y []Poly) {
	var yBuf [maxL]NTTPoly
	var wBuf [maxK]NTTPoly
	yHat, wHat := yBuf[:a.params.L], wBuf[:a.params.K]
	NTT(yHat, y)
	a.MulNTT(wHat, yHat)
	InverseNTT(w, wHat)
	clear(yHat)
	clear(wHat)
}

// Image returns A·s1 + s2: t for a key, and t_i for a share.
func (a *Matrix) Image(s Pair) []Poly {
	t := make([]Poly, a.params.K)
	a.Mul(t, s.S1)
	Add(t, t, s.S2)
	return t
}

// VerifyingKey is a public key as FIPS 204 encodes it, which holds only the
// high bits t1 of t. It is safe for concurrent use.
type VerifyingKey struct {
	*Matrix

	t1Hat   []NTTPoly // NTT(t1·2^d)
	encoded []byte
	tr      [64]byte
}

func newVerifyingKey(a *Matrix, t1 []Poly) *VerifyingKey {
	vk := &VerifyingKey{Matrix: a, t1Hat: Transformed(t1)}
	Scale(vk.t1Hat, vk.t1Hat, 1<<D)
	vk.encoded = simpleBitPack(slices.Clone(a.ρ[:]), t1, t1Bits) // Algorithm 22
	squeeze(newH(vk.encoded), vk.tr[:])
	return vk
}

// ParseVerifyingKey decodes a raw public key (FIPS 204, Algorithm 23), whose
// length tells its parameter set.
func ParseVerifyingKey(b []byte) (*VerifyingKey, error) {
	for _, p := range AllParams() {
		if len(b) == p.PublicKeySize() {
			t1 := make([]Poly, p.K)
			simpleBitUnpack(t1, b[SeedSize:], t1Bits)
			return newVerifyingKey(NewMatrix(p, [SeedSize]byte(b)), t1), nil
		}
	}
	return nil, fmt.Errorf("%d bytes is not the length of an ML-DSA public key", len(b))
}

// Bytes returns the FIPS 204 encoding of the key.
func (vk *VerifyingKey) Bytes() []byte { return slices.Clone(vk.encoded) }

// Tr returns tr, the hash of the encoded key that starts every μ.
func (vk *VerifyingKey) Tr() [64]byte { return vk.tr }

// Std returns the standard library's form of the key.
func (vk *VerifyingKey) Std() *stdmldsa.PublicKey {
	pk, err := stdmldsa.NewPublicKey(vk.params.std, vk.encoded)
	if err != nil {
		panic("mldsa: " + err.Error()) // every string of the right length is a key
	}
	return pk
}

// PublicKey is the public key as a group knows it: with the whole of t, from
// which anyone can make a hint. It is safe for concurrent use.
type PublicKey struct {
	*VerifyingKey

	t     []Poly
	tHat  []NTTPoly
	t0Hat []NTTPoly
}

// NewPublicKey returns the key (ρ, t).
func NewPublicKey(p *Params, ρ [SeedSize]byte, t []Poly) (*PublicKey, error) {
	if len(t) != p.K {
		return nil, fmt.Errorf("t has %d polynomials, but %s has %d", len(t), p, p.K)
	}
	if slices.Max(Flat(t)) >= Q {
		return nil, errors.New("t has a coefficient that is not below q")
	}
	return newPublicKey(NewMatrix(p, ρ), slices.Clone(t)), nil
}

func newPublicKey(a *Matrix, t []Poly) *PublicKey {
	t1, t0 := splitT(t)
	return &PublicKey{VerifyingKey: newVerifyingKey(a, t1), t: t, tHat: Transformed(t), t0Hat: Transformed(t0)}
}

func splitT(t []Poly) (t1, t0 []Poly) {
	t1, t0 = make([]Poly, len(t)), make([]Poly, len(t))
	for i := range t {
		for j, x := range &t[i] {
			t1[i][j], t0[i][j] = power2Round(x)
		}
	}
	return t1, t0
}

// T returns a copy of t = A·s1 + s2.
func (pk *PublicKey) T() []Poly { return slices.Clone(pk.t) }

// Residual sets r̂ = Â∘ẑ − ĉ∘t̂. For an honest z this is the NTT of w − c·s2.
func (pk *PublicKey) Residual(rHat, zHat []NTTPoly, c *Challenge) {
	pk.residual(rHat, zHat, c, pk.tHat)
}

func (a *Matrix) residual(rHat, zHat []NTTPoly, c *Challenge, tHat []NTTPoly) {
	var minusC NTTPoly
	sub(minusC[:], minusC[:], c.Hat[:])
	a.MulNTT(rHat, zHat)
	AddProduct(rHat, &minusC, tHat)
}

// PrivateKey is a whole key, which only a dealer ever holds. It has no K: a
// group's nonces come from fresh randomness.
type PrivateKey struct {
	Public *PublicKey
	Secret Secret
}

// GenerateKey draws a new key (FIPS 204, Algorithm 1).
func GenerateKey(p *Params, rand io.Reader) (*PrivateKey, error) {
	var ξ [SeedSize]byte
	defer clear(ξ[:])
	if _, err := io.ReadFull(rand, ξ[:]); err != nil {
		return nil, fmt.Errorf("reading randomness: %w", err)
	}
	return NewKeyFromSeed(p, &ξ), nil
}

// NewKeyFromSeed derives the key of the seed ξ (FIPS 204, Algorithm 6).
func NewKeyFromSeed(p *Params, ξ *[SeedSize]byte) *PrivateKey {
	seeds := p.expandSeed(ξ)
	defer clear(seeds)
	ρ, ρPrime := [SeedSize]byte(seeds), seeds[SeedSize:SeedSize+64]
	s := p.NewSecret()
	for r := range s.S1 {
		p.rejBoundedPoly(&s.S1[r], ρPrime, r)
	}
	for r := range s.S2 {
		p.rejBoundedPoly(&s.S2[r], ρPrime, p.L+r)
	}
	return newPrivateKey(p, ρ, s)
}

// expandSeed returns ρ ‖ ρ′ ‖ K.
func (p *Params) expandSeed(ξ *[SeedSize]byte) []byte {
	seeds := make([]byte, SeedSize+64+SeedSize)
	h := newH(ξ[:], []byte{byte(p.K), byte(p.L)})
	squeeze(h, seeds)
	h.Reset()
	return seeds
}

func newPrivateKey(p *Params, ρ [SeedSize]byte, s Secret) *PrivateKey {
	a := NewMatrix(p, ρ)
	return &PrivateKey{Public: newPublicKey(a, a.Image(s)), Secret: s}
}

// Wipe overwrites the secret with zeros.
func (sk *PrivateKey) Wipe() { sk.Secret.Wipe() }

// CheckSecret verifies that s is a private key of pk: short, with A·s1 + s2 = t.
func (pk *PublicKey) CheckSecret(s Secret) error {
	if !Equal(pk.Image(s), pk.t) {
		return errors.New("the secret does not match the public key")
	}
	if !s.IsShort(pk.params) {
		return errors.New("the secret has a coefficient outside ±η")
	}
	return nil
}
