package mldsa

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
)

// A SigningKey is a whole key that signs by itself, as a party's identity does.
// It is safe for concurrent use, until Wipe.
type SigningKey struct {
	Public *PublicKey

	k    [SeedSize]byte
	sHat []NTTPoly // NTT(s1), then NTT(s2)
}

// NewSigningKey derives the key of the seed ξ (FIPS 204, Algorithm 6).
func NewSigningKey(p *Params, ξ *[SeedSize]byte) *SigningKey {
	key, seeds := NewKeyFromSeed(p, ξ), p.expandSeed(ξ)
	defer key.Wipe()
	defer clear(seeds)
	sk := &SigningKey{Public: key.Public, sHat: make([]NTTPoly, p.L+p.K)}
	copy(sk.k[:], seeds[SeedSize+64:])
	NTT(sk.sHat[:p.L], key.Secret.S1)
	NTT(sk.sHat[p.L:], key.Secret.S2)
	return sk
}

// Wipe overwrites the secret with zeros.
func (sk *SigningKey) Wipe() {
	clear(sk.k[:])
	clear(sk.sHat)
}

// Format keeps the key out of logs and error messages.
func (*SigningKey) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "mldsa.SigningKey{…}") }

// SignMu makes a hedged signature of μ.
func (sk *SigningKey) SignMu(μ *[MuSize]byte) ([]byte, error) {
	var rnd [32]byte
	defer clear(rnd[:])
	_, _ = rand.Read(rnd[:]) // never fails
	return sk.sign(μ, &rnd)
}

// sign is FIPS 204, Algorithm 7. Its time depends on each attempt's challenge, on
// whether the attempt passes both range checks, and on a z that has passed them.
// Finish checks z against the public key, so a damaged secret signs nothing.
func (sk *SigningKey) sign(μ *[MuSize]byte, rnd *[32]byte) ([]byte, error) {
	pk, p := sk.Public, sk.Public.params
	var ρ2 [64]byte
	defer clear(ρ2[:])
	h := newH(sk.k[:], rnd[:], μ[:])
	squeeze(h, ρ2[:])
	h.Reset()

	n := p.L + p.K
	all := make([]Poly, 2*n+p.K)
	defer clear(all)
	y, w, cs, w1 := all[:p.L], all[p.L:n], all[n:2*n], all[2*n:]
	for attempt := range 1000 { // above the 814 of Appendix C
		p.ExpandMask(y, &ρ2, attempt*p.L)
		pk.Mul(w, y)
		p.HighBits(w1, w)
		c := p.Challenge(μ, w1)
		c.MulNTT(cs, sk.sHat)
		z, r := y, w
		Add(z, y, cs[:p.L])
		Sub(r, w, cs[p.L:])
		if !p.Accepts(z, r) {
			continue
		}
		if signature, err := pk.Finish(c, w1, z); !errors.Is(err, ErrRejected) {
			return signature, err
		}
	}
	return nil, errors.New("every attempt was rejected, so the key is damaged")
}
