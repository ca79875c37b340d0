package mldsa

import (
	"fmt"
	"io"
	"slices"
)

// Secret is the pair (s1, s2) of a key, or a share of it. S1 has ℓ polynomials
// and S2 has k. Copies of a Secret share their memory; see Clone.
type Secret struct{ S1, S2 []Poly }

// NewSecret returns the all-zero Secret.
func (p *Params) NewSecret() Secret {
	v := make([]Poly, p.L+p.K)
	return Secret{S1: v[:p.L:p.L], S2: v[p.L:]}
}

// SecretSize is the length of a packed Secret.
func (p *Params) SecretSize() int { return (p.L + p.K) * PolySize }

// UnpackSecret parses what Secret.Pack wrote.
func (p *Params) UnpackSecret(b []byte) (Secret, error) {
	if len(b) != p.SecretSize() {
		return Secret{}, fmt.Errorf("share of %d bytes, expected %d for %s", len(b), p.SecretSize(), p)
	}
	s := p.NewSecret()
	err := Unpack(s.S1, b[:p.L*PolySize])
	if err == nil {
		err = Unpack(s.S2, b[p.L*PolySize:])
	}
	if err != nil {
		s.Wipe()
		return Secret{}, err
	}
	return s, nil
}

// Pack appends s1 and then s2 to b, in the encoding of the function Pack.
func (s Secret) Pack(b []byte) []byte {
	// Growing once leaves no stray copy of s1 behind.
	b = slices.Grow(b, (len(s.S1)+len(s.S2))*PolySize)
	return Pack(Pack(b, s.S1), s.S2)
}

// Clone returns a copy of s in new memory.
func (s Secret) Clone() Secret { return Secret{S1: slices.Clone(s.S1), S2: slices.Clone(s.S2)} }

// Wipe overwrites s with zeros.
func (s Secret) Wipe() {
	clear(s.S1)
	clear(s.S2)
}

// AddScaled sets s = s + k·a.
func (s Secret) AddScaled(a Secret, k Element) {
	AddScaled(s.S1, a.S1, k)
	AddScaled(s.S2, a.S2, k)
}

// IsShort reports whether every coefficient is within ±η, as a key's are.
func (s Secret) IsShort(p *Params) bool {
	return Excess(s.S1, p.Eta)|Excess(s.S2, p.Eta) == 0
}

// Format keeps the coefficients out of logs and error messages.
func (Secret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "mldsa.Secret{…}") }
