package mldsa

import (
	"bytes"
	"crypto/subtle"
	"encoding/asn1"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	der "golang.org/x/crypto/cryptobyte/asn1"
)

// ErrEncryptedKey is the error for an EncryptedPrivateKeyInfo.
var ErrEncryptedKey = errors.New("the private key is encrypted: pipe it in, so that no plain copy reaches a disk: `openssl pkey -in KEY | quorate … --import -`")

// ErrPKCS12 is the error for a PFX.
var ErrPKCS12 = errors.New("this is a PKCS #12 file: pipe its key in, so that no plain copy reaches a disk: `openssl pkcs12 -in FILE -nocerts -noenc | quorate … --import -`")

var errNotPKCS8 = errors.New("not a PKCS #8 private key, or cut short or damaged")

// ParsePKCS8 decodes an ML-DSA private key from PKCS #8 DER, version 1 or 2
// (RFC 5958). It reads the three forms of RFC 9881, section 6, and those that
// came before them: a bare seed or expanded key, a seed in an OCTET STRING, and
// an expanded key followed by its public key. All parts given must agree.
func ParsePKCS8(b []byte) (*PrivateKey, error) {
	input := cryptobyte.String(b)
	var info cryptobyte.String
	if !input.ReadASN1(&info, der.SEQUENCE) || !input.Empty() {
		return nil, errNotPKCS8
	}
	var version int
	var algorithm, body, public cryptobyte.String
	var oid asn1.ObjectIdentifier
	if !info.PeekASN1Tag(der.INTEGER) {
		return nil, otherStructure(info)
	}
	if !info.ReadASN1Integer(&version) {
		return nil, errNotPKCS8
	}
	if !info.PeekASN1Tag(der.SEQUENCE) || version < 0 || version > 1 {
		return nil, otherKeyFormat(version, info)
	}
	if !info.ReadASN1(&algorithm, der.SEQUENCE) || !algorithm.ReadASN1ObjectIdentifier(&oid) {
		return nil, errNotPKCS8
	}
	p, err := paramsByOID(oid)
	if err != nil {
		return nil, err
	}
	var hasPublic bool
	if !algorithm.SkipOptionalASN1(der.NULL) || !algorithm.Empty() ||
		!info.ReadASN1(&body, der.OCTET_STRING) ||
		!info.SkipOptionalASN1(der.Tag(0).Constructed().ContextSpecific()) || // attributes
		!info.ReadOptionalASN1(&public, &hasPublic, der.Tag(1).ContextSpecific()) || !info.Empty() {
		return nil, errNotPKCS8
	}

	sk, err := parseKeyBody(p, body)
	if err != nil || !hasPublic {
		return sk, err
	}
	var unusedBits uint8
	if !public.ReadUint8(&unusedBits) || unusedBits != 0 {
		sk.Wipe()
		return nil, errNotPKCS8
	}
	return sk.withPublic(public)
}

// parseKeyBody reads the contents of the privateKey field. The bare forms are
// told by their lengths, which no tagged form shares.
func parseKeyBody(p *Params, body cryptobyte.String) (*PrivateKey, error) {
	if isBare(p, len(body)) {
		return parseBare(p, body)
	}
	var content, seed, expanded cryptobyte.String
	var tag der.Tag
	if !body.ReadAnyASN1(&content, &tag) || !body.Empty() {
		return nil, errNotPKCS8
	}
	switch {
	case tag == der.Tag(0).ContextSpecific() && len(content) == SeedSize,
		tag == der.OCTET_STRING && isBare(p, len(content)):
		return parseBare(p, content)
	case tag == der.SEQUENCE &&
		content.ReadASN1(&seed, der.OCTET_STRING) && len(seed) == SeedSize &&
		content.ReadASN1(&expanded, der.OCTET_STRING) && content.Empty():
		return parseBoth(p, (*[SeedSize]byte)(seed), expanded)
	}
	return nil, fmt.Errorf("the key is marked %s but holds neither a seed nor an expanded key of that set", p)
}

func isBare(p *Params, size int) bool {
	return size == SeedSize || size == p.expandedSize() || size == p.expandedSize()+p.PublicKeySize()
}

func parseBare(p *Params, b []byte) (*PrivateKey, error) {
	if len(b) == SeedSize {
		return NewKeyFromSeed(p, (*[SeedSize]byte)(b)), nil
	}
	sk, err := ParseExpandedKey(p, b[:p.expandedSize()])
	if err != nil || len(b) == p.expandedSize() {
		return sk, err
	}
	return sk.withPublic(b[p.expandedSize():])
}

func parseBoth(p *Params, ξ *[SeedSize]byte, expanded []byte) (*PrivateKey, error) {
	sk, seeds := NewKeyFromSeed(p, ξ), p.expandSeed(ξ)
	defer clear(seeds)
	want := sk.appendExpanded(make([]byte, 0, p.expandedSize()), seeds[SeedSize+64:])
	defer clear(want)
	if subtle.ConstantTimeCompare(expanded, want) != 1 {
		sk.Wipe()
		return nil, fmt.Errorf("%w: its seed and its expanded key disagree", ErrInconsistentKey)
	}
	return sk, nil
}

func (sk *PrivateKey) withPublic(public []byte) (*PrivateKey, error) {
	if !bytes.Equal(public, sk.Public.encoded) {
		sk.Wipe()
		return nil, fmt.Errorf("%w: the public key stored with it is another key's", ErrInconsistentKey)
	}
	return sk, nil
}

// otherStructure names DER that starts with no version number.
func otherStructure(info cryptobyte.String) error {
	if info.SkipASN1(der.SEQUENCE) {
		switch {
		case info.PeekASN1Tag(der.OCTET_STRING):
			return ErrEncryptedKey
		case info.PeekASN1Tag(der.BIT_STRING):
			return errors.New("this is a public key, not a private key")
		case info.PeekASN1Tag(der.SEQUENCE):
			return errors.New("this is a certificate or a request, not a private key")
		}
	}
	return errNotPKCS8
}

// otherKeyFormat names DER that starts with a version but is not PKCS #8.
func otherKeyFormat(version int, rest cryptobyte.String) error {
	switch {
	case version == 3:
		return ErrPKCS12
	case version == 0 && rest.PeekASN1Tag(der.INTEGER):
		return errors.New("this is an RSA or DSA key, not an ML-DSA key")
	case version == 1 && rest.PeekASN1Tag(der.OCTET_STRING):
		return errors.New("this is an elliptic-curve key, not an ML-DSA key")
	}
	return errNotPKCS8
}

var otherAlgorithms = map[string]string{
	"1.2.840.113549.1.1.1":    "an RSA",
	"1.2.840.113549.1.1.10":   "an RSA-PSS",
	"1.2.840.10040.4.1":       "a DSA",
	"1.2.840.10045.2.1":       "an elliptic-curve",
	"1.3.101.110":             "an X25519",
	"1.3.101.111":             "an X448",
	"1.3.101.112":             "an Ed25519",
	"1.3.101.113":             "an Ed448",
	"2.16.840.1.101.3.4.4.1":  "an ML-KEM-512",
	"2.16.840.1.101.3.4.4.2":  "an ML-KEM-768",
	"2.16.840.1.101.3.4.4.3":  "an ML-KEM-1024",
	"2.16.840.1.101.3.4.3.32": "a HashML-DSA-44-only",
	"2.16.840.1.101.3.4.3.33": "a HashML-DSA-65-only",
	"2.16.840.1.101.3.4.3.34": "a HashML-DSA-87-only",
}

func paramsByOID(oid asn1.ObjectIdentifier) (*Params, error) {
	for _, p := range AllParams() {
		if oid.Equal(p.OID) {
			return p, nil
		}
	}
	name := oid.String()
	if kind, ok := otherAlgorithms[name]; ok {
		return nil, fmt.Errorf("this is %s key, not an ML-DSA key", kind)
	}
	if strings.HasPrefix(name, "1.3.6.1.4.1.2.267.") {
		return nil, errors.New("this is a Dilithium key from before FIPS 204, not an ML-DSA key")
	}
	return nil, fmt.Errorf("this is a key of algorithm %.80s, not an ML-DSA key", name)
}

// MarshalPKCS8 encodes the key in the expandedKey form of RFC 9881, with a K
// drawn from rand. A key put together from shares has no seed to write.
func (sk *PrivateKey) MarshalPKCS8(rand io.Reader) ([]byte, error) {
	p := sk.Public.params
	expanded, err := sk.appendExpandedFresh(make([]byte, 0, p.expandedSize()), rand)
	if err != nil {
		return nil, err
	}
	defer clear(expanded)
	const framing = 64 // room for the DER, so that the buffer never moves
	b := cryptobyte.NewBuilder(make([]byte, 0, len(expanded)+framing))
	b.AddASN1(der.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1Int64(0)
		b.AddASN1(der.SEQUENCE, func(b *cryptobyte.Builder) { b.AddASN1ObjectIdentifier(p.OID) })
		b.AddASN1(der.OCTET_STRING, func(b *cryptobyte.Builder) { b.AddASN1OctetString(expanded) })
	})
	return b.Bytes()
}
