// Package tbs handles the part of a certificate, CRL or CSR that is to be
// signed (RFC 5280, sections 4.1 and 5.1; RFC 2986, section 4.2), apart from its signature.
package tbs

import (
	"crypto"
	"crypto/x509"
	"errors"
	"io"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Of returns what create would have a signer with the given key sign.
func Of(key crypto.PublicKey, create func(crypto.Signer) ([]byte, error)) ([]byte, error) {
	c := &catcher{key: key}
	if _, err := create(c); !errors.Is(err, errCaught) {
		return nil, err
	}
	return c.message, nil
}

var errCaught = errors.New("not signed")

type catcher struct {
	key     crypto.PublicKey
	message []byte
}

func (c *catcher) Public() crypto.PublicKey { return c.key }

func (c *catcher) Sign(_ io.Reader, message []byte, _ crypto.SignerOpts) ([]byte, error) {
	c.message = message
	return nil, errCaught
}

// Join returns a whole certificate or CRL, or nil if body is not one's. The
// algorithm is the one that body names, in its first SEQUENCE.
func Join(body, signature []byte) []byte { return join(body, firstSequence(body), signature) }

// Split undoes Join. It returns nils if der is not a signed structure.
func Split(der []byte) (body, signature []byte) {
	input := cryptobyte.String(der)
	var whole cryptobyte.String
	if !input.ReadASN1(&whole, asn1.SEQUENCE) || !whole.ReadASN1Element((*cryptobyte.String)(&body), asn1.SEQUENCE) ||
		!whole.SkipASN1(asn1.SEQUENCE) || !whole.ReadASN1BitStringAsBytes(&signature) {
		return nil, nil
	}
	return body, signature
}

// JoinCSR returns a whole CSR that is signed with ML-DSA, whose signatures are
// named as its keys are.
func JoinCSR(body, signature []byte) ([]byte, error) {
	anyAlgorithm := []byte{0x30, 3, byte(asn1.OBJECT_IDENTIFIER), 1, 0}
	csr, err := x509.ParseCertificateRequest(join(body, anyAlgorithm, nil))
	if err != nil {
		return nil, err
	}
	return join(body, firstSequence(csr.RawSubjectPublicKeyInfo), signature), nil
}

// Certificate parses a TBSCertificate.
func Certificate(body []byte) (*x509.Certificate, error) {
	return x509.ParseCertificate(Join(body, nil))
}

// CRL parses a TBSCertList. It refuses a number far beyond RFC 5280's 20 bytes,
// since the time to print one grows faster than its length.
func CRL(body []byte) (*x509.RevocationList, error) {
	crl, err := x509.ParseRevocationList(Join(body, nil))
	if err == nil && crl.Number != nil && crl.Number.BitLen() > 256 {
		return nil, errors.New("its CRL number is too long")
	}
	return crl, err
}

// CSR parses a CertificationRequestInfo.
func CSR(body []byte) (*x509.CertificateRequest, error) {
	der, err := JoinCSR(body, nil)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificateRequest(der)
}

func firstSequence(der []byte) []byte {
	input := cryptobyte.String(der)
	var body, element cryptobyte.String
	var tag asn1.Tag
	if !input.ReadASN1(&body, asn1.SEQUENCE) {
		return nil
	}
	for body.ReadAnyASN1Element(&element, &tag) {
		if tag == asn1.SEQUENCE {
			return element
		}
	}
	return nil
}

func join(body, algorithm, signature []byte) []byte {
	if input := cryptobyte.String(body); algorithm == nil || !input.SkipASN1(asn1.SEQUENCE) || !input.Empty() {
		return nil
	}
	b := cryptobyte.NewBuilder(make([]byte, 0, len(body)+len(algorithm)+len(signature)+16))
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddBytes(body)
		b.AddBytes(algorithm)
		b.AddASN1BitString(signature)
	})
	der, _ := b.Bytes() // nil does not parse
	return der
}
