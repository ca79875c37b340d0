package mldsa

import (
	"bytes"
	"errors"
	"fmt"
	"io"
)

// ErrInconsistentKey is wrapped by the error for a private key whose redundant
// parts disagree.
var ErrInconsistentKey = errors.New("the private key is inconsistent")

// expandedHeader is the length of ρ ‖ K ‖ tr.
const expandedHeader = 2*SeedSize + 64

func (p *Params) expandedSize() int {
	return expandedHeader + (p.L+p.K)*packedSize(p.etaBits()) + p.K*packedSize(D)
}

// appendExpanded appends the key with the given K (FIPS 204, Algorithm 24).
func (sk *PrivateKey) appendExpanded(b, k []byte) []byte {
	pk, p := sk.Public, sk.Public.params
	b = append(append(append(b, pk.ρ[:]...), k...), pk.tr[:]...)
	b = bitPack(b, sk.Secret.S1, p.Eta, p.etaBits())
	b = bitPack(b, sk.Secret.S2, p.Eta, p.etaBits())
	_, t0 := splitT(pk.t)
	return bitPack(b, t0, 1<<(D-1), D)
}

// appendExpandedFresh is appendExpanded with a new K, which serves only to
// derive nonces and is not part of the public key.
func (sk *PrivateKey) appendExpandedFresh(b []byte, rand io.Reader) ([]byte, error) {
	var k [SeedSize]byte
	defer clear(k[:])
	if _, err := io.ReadFull(rand, k[:]); err != nil {
		return nil, fmt.Errorf("reading randomness: %w", err)
	}
	return sk.appendExpanded(b, k[:]), nil
}

// ParseExpandedKey decodes a private key of FIPS 204, Algorithm 25. Beyond the
// standard, it requires a short secret, and the t0 and tr that follow from it.
func ParseExpandedKey(p *Params, b []byte) (*PrivateKey, error) {
	if len(b) != p.expandedSize() {
		return nil, fmt.Errorf("the expanded key has %d bytes, and one of %s has %d", len(b), p, p.expandedSize())
	}
	s, t0 := p.NewSecret(), make([]Poly, p.K)
	rest := bitUnpack(s.S1, b[expandedHeader:], p.Eta, p.etaBits())
	rest = bitUnpack(s.S2, rest, p.Eta, p.etaBits())
	bitUnpack(t0, rest, 1<<(D-1), D)

	sk := newPrivateKey(p, [SeedSize]byte(b), s)
	_, wantT0 := splitT(sk.Public.t)
	var cause string
	switch {
	case !s.IsShort(p):
		cause = "s1 or s2 has a coefficient outside ±η"
	case !Equal(t0, wantT0):
		cause = "t0 does not match s1 and s2"
	case !bytes.Equal(b[2*SeedSize:expandedHeader], sk.Public.tr[:]):
		cause = "tr is not the hash of its public key"
	default:
		return sk, nil
	}
	sk.Wipe()
	return nil, fmt.Errorf("%w: %s", ErrInconsistentKey, cause)
}
