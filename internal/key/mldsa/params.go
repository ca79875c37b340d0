// Package mldsa is the arithmetic of ML-DSA (FIPS 204), laid open so that a
// signature can be computed from shares. The standard library has the same
// algorithms but exports only whole signatures.
//
// A function takes time independent of the coefficients it is given unless its
// comment says that they are public. Vectors passed to one call must have
// equal lengths; a mismatch is a programming error and panics.
package mldsa

import (
	stdmldsa "crypto/mldsa"
	"encoding/asn1"
	"fmt"
	"math/bits"
	"strings"
)

// Constants common to all parameter sets (FIPS 204, Table 1).
const (
	Q = 8380417 // the modulus, 2²³ − 2¹³ + 1
	N = 256     // coefficients in a polynomial
	D = 13      // bits dropped from t in the public key

	SeedSize = 32 // bytes of the key seed ξ, and of ρ
	MuSize   = 64 // bytes of the message representative μ
)

// Params is a parameter set of FIPS 204, Table 1. There are exactly three
// values, which must not be modified and may be compared as pointers.
type Params struct {
	Name   string
	OID    asn1.ObjectIdentifier // RFC 9881
	K, L   int                   // A has K rows and L columns
	Eta    int                   // η, the bound on the key's coefficients
	Tau    int                   // τ, the weight of the challenge
	Beta   int                   // β = τ·η
	Gamma1 int                   // γ1, the range of the nonce
	Gamma2 int                   // γ2, the range of the low-order part
	Omega  int                   // ω, the most ones in a hint
	Lambda int                   // λ, the collision strength of c̃ in bits
	M      int                   // (q − 1)/(2γ2), the number of values of HighBits

	std stdmldsa.Parameters
}

// The three parameter sets.
var (
	MLDSA44 = &Params{
		Name: "ML-DSA-44", OID: sigAlgOID(17), std: stdmldsa.MLDSA44(),
		K: 4, L: 4, Eta: 2, Tau: 39, Beta: 78, Gamma1: 1 << 17, Gamma2: (Q - 1) / 88, Omega: 80, Lambda: 128, M: 44,
	}
	MLDSA65 = &Params{
		Name: "ML-DSA-65", OID: sigAlgOID(18), std: stdmldsa.MLDSA65(),
		K: 6, L: 5, Eta: 4, Tau: 49, Beta: 196, Gamma1: 1 << 19, Gamma2: (Q - 1) / 32, Omega: 55, Lambda: 192, M: 16,
	}
	MLDSA87 = &Params{
		Name: "ML-DSA-87", OID: sigAlgOID(19), std: stdmldsa.MLDSA87(),
		K: 8, L: 7, Eta: 2, Tau: 60, Beta: 120, Gamma1: 1 << 19, Gamma2: (Q - 1) / 32, Omega: 75, Lambda: 256, M: 16,
	}
)

func sigAlgOID(arc int) asn1.ObjectIdentifier {
	return asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 3, arc}
}

// AllParams returns the three parameter sets, smallest first.
func AllParams() []*Params { return []*Params{MLDSA44, MLDSA65, MLDSA87} }

// ParamsByName finds a parameter set by a name such as "ML-DSA-65", in any
// letter case, with or without the hyphens.
func ParamsByName(name string) (*Params, error) {
	for _, p := range AllParams() {
		if sameName(name, p.Name) {
			return p, nil
		}
	}
	return nil, fmt.Errorf("unknown parameter set %q: use ML-DSA-44, ML-DSA-65 or ML-DSA-87", name)
}

var separators = strings.NewReplacer("-", "", "_", "", "/", "")

func sameName(a, b string) bool {
	return strings.EqualFold(separators.Replace(a), separators.Replace(b))
}

// String returns the name of the parameter set.
func (p *Params) String() string { return p.Name }

// Std returns the standard library's form of the parameter set.
func (p *Params) Std() stdmldsa.Parameters { return p.std }

// ZBits is the width of a packed coefficient of y or z: 1 + log₂ γ1.
func (p *Params) ZBits() int { return bits.Len(uint(p.Gamma1)) }

// W1Bits is the width of a packed coefficient of w1.
func (p *Params) W1Bits() int { return bits.Len(uint(p.M - 1)) }

func (p *Params) etaBits() int { return bits.Len(uint(2 * p.Eta)) }

// W1Size is the length of an encoded w1.
func (p *Params) W1Size() int { return p.K * packedSize(p.W1Bits()) }

// PublicKeySize is the length of an encoded public key.
func (p *Params) PublicKeySize() int { return SeedSize + p.K*packedSize(t1Bits) }

// SignatureSize is the length of a signature.
func (p *Params) SignatureSize() int {
	return p.Lambda/4 + p.L*packedSize(p.ZBits()) + p.Omega + p.K
}
