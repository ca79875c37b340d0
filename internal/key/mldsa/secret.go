package mldsa

import (
	"fmt"
	"io"
	"slices"
)

// A key and its two kinds of share have one layout and three types, so that one
// cannot stand in for another without a conversion that a reader sees.
type (
	// Secret is (s1, s2) of a whole key.
	Secret = secret[wholeKind]
	// A ShamirShare is a point of a sharing of a Secret. It counts toward the key
	// only once it is scaled by its Lagrange coefficient.
	ShamirShare = secret[shamirKind]
	// An AdditiveShare is one of several that add up to a Secret.
	AdditiveShare = secret[additiveKind]
)

// Pair is the layout: S1 has ℓ polynomials and S2 has k. A parameter of this
// type takes all three, and is for the linear maps, which hold for each.
type Pair = struct{ S1, S2 []Poly }

// Copies of a secret share their memory; see Clone.
type secret[Kind wholeKind | shamirKind | additiveKind] Pair

type (
	wholeKind    struct{}
	shamirKind   struct{}
	additiveKind struct{}
)

func (p *Params) newPair() Pair {
	v := make([]Poly, p.L+p.K)
	return Pair{S1: v[:p.L:p.L], S2: v[p.L:]}
}

// NewSecret returns the all-zero Secret.
func (p *Params) NewSecret() Secret { return p.newPair() }

// NewShamirShare returns the all-zero ShamirShare.
func (p *Params) NewShamirShare() ShamirShare { return p.newPair() }

// NewAdditiveShare returns the all-zero AdditiveShare.
func (p *Params) NewAdditiveShare() AdditiveShare { return p.newPair() }

// SecretSize is the length of a packed key or share.
func (p *Params) SecretSize() int { return (p.L + p.K) * PolySize }

// UnpackShare parses what Pack wrote of a share.
func (p *Params) UnpackShare(b []byte) (ShamirShare, error) {
	if len(b) != p.SecretSize() {
		return ShamirShare{}, fmt.Errorf("share of %d bytes, expected %d for %s", len(b), p.SecretSize(), p)
	}
	s := p.NewShamirShare()
	err := Unpack(s.S1, b[:p.L*PolySize])
	if err == nil {
		err = Unpack(s.S2, b[p.L*PolySize:])
	}
	if err != nil {
		s.Wipe()
		return ShamirShare{}, err
	}
	return s, nil
}

// Pack appends s1 and then s2 to b, in the encoding of the function Pack.
func (s secret[Kind]) Pack(b []byte) []byte {
	// Growing once leaves no stray copy of s1 behind.
	b = slices.Grow(b, (len(s.S1)+len(s.S2))*PolySize)
	return Pack(Pack(b, s.S1), s.S2)
}

// Clone returns a copy of s in new memory.
func (s secret[Kind]) Clone() secret[Kind] {
	return Pair{S1: slices.Clone(s.S1), S2: slices.Clone(s.S2)}
}

// Wipe overwrites s with zeros.
func (s secret[Kind]) Wipe() {
	clear(s.S1)
	clear(s.S2)
}

// AddScaled sets s = s + k·a.
func (s secret[Kind]) AddScaled(a Pair, k Element) {
	AddScaled(s.S1, a.S1, k)
	AddScaled(s.S2, a.S2, k)
}

// IsShort reports whether every coefficient is within ±η, as a key's are.
func (s secret[Kind]) IsShort(p *Params) bool {
	return Excess(s.S1, p.Eta)|Excess(s.S2, p.Eta) == 0
}

// Format keeps the coefficients out of logs and error messages.
func (secret[Kind]) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "mldsa.Secret{…}") }
