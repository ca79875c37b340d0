package cms

import (
	"bytes"
	"crypto"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/sha512"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	cbasn1 "golang.org/x/crypto/cryptobyte/asn1"
)

// Signer signs with Key, and tells verifiers how to find its certificate.
type Signer struct {
	Key crypto.Signer

	// Chain is carried in the signature. It begins with Key's certificate.
	Chain []*x509.Certificate

	// KeyID names the signer if Chain is empty. Verifiers match it with the
	// subject key identifier of a certificate that they hold.
	KeyID []byte
}

// Sign returns a detached SignedData over content, in DER. The key signs the
// attributes, which hold the content's SHA-512 digest and the time now.
func (s *Signer) Sign(content io.Reader, now time.Time) ([]byte, error) {
	public, err := s.check(now)
	if err != nil {
		return nil, err
	}
	digest := sha512.New()
	if _, err := io.Copy(digest, content); err != nil {
		return nil, err
	}
	algorithm := signature[public.Parameters()].oid
	attributes := signedAttributes(digest.Sum(nil), algorithm, now)
	// RFC 5652, section 5.4: the attributes are signed as a SET, though sent as [0].
	sig, err := s.Key.Sign(rand.Reader, setOf(cbasn1.SET, attributes), &mldsa.Options{})
	if err != nil {
		return nil, err
	}
	return s.signedData(setOf(tag0, attributes), algorithm, sig), nil
}

// check refuses, before the group is asked, what verifiers would reject.
func (s *Signer) check(now time.Time) (*mldsa.PublicKey, error) {
	public, ok := s.Key.Public().(*mldsa.PublicKey)
	if !ok {
		return nil, errors.New("the signing key is not an ML-DSA key")
	}
	if len(s.Chain) == 0 {
		if len(s.KeyID) == 0 {
			return nil, errors.New("a CMS signer needs a certificate or a key identifier")
		}
		return public, nil
	}
	switch c := s.Chain[0]; {
	case !public.Equal(c.PublicKey):
		return nil, errors.New("the certificate is not for this group's key; give the one issued for it")
	case now.Before(c.NotBefore) || now.After(c.NotAfter):
		return nil, fmt.Errorf("the certificate is valid only from %s to %s; renew it", c.NotBefore.Format(time.RFC3339), c.NotAfter.Format(time.RFC3339))
	case c.KeyUsage != 0 && c.KeyUsage&(x509.KeyUsageDigitalSignature|x509.KeyUsageContentCommitment) == 0:
		return nil, errors.New("the certificate's key usage does not allow signing files; get a code-signing certificate")
	}
	return public, nil
}

type builder = cryptobyte.Builder

func signedAttributes(digest []byte, algorithm asn1.ObjectIdentifier, now time.Time) [][]byte {
	now = now.UTC()
	return [][]byte{
		attribute(oidContentType, func(b *builder) { b.AddASN1ObjectIdentifier(oidData) }),
		attribute(oidMessageDigest, func(b *builder) { b.AddASN1OctetString(digest) }),
		attribute(oidSigningTime, func(b *builder) {
			if now.Year() >= 1950 && now.Year() < 2050 { // RFC 5652, section 11.3
				b.AddASN1UTCTime(now)
			} else {
				b.AddASN1GeneralizedTime(now)
			}
		}),
		attribute(oidAlgorithmProtection, func(b *builder) {
			b.AddASN1(cbasn1.SEQUENCE, func(b *builder) {
				addAlgorithm(b, cbasn1.SEQUENCE, oidSHA512)
				addAlgorithm(b, tag1, algorithm)
			})
		}),
	}
}

func (s *Signer) signedData(attributes []byte, algorithm asn1.ObjectIdentifier, sig []byte) []byte {
	version := int64(1)
	if len(s.Chain) == 0 {
		version = 3 // RFC 5652, sections 5.1 and 5.3
	}
	signerInfo := func(b *builder) {
		b.AddASN1Int64(version)
		s.addIdentifier(b)
		addAlgorithm(b, cbasn1.SEQUENCE, oidSHA512)
		b.AddBytes(attributes)
		addAlgorithm(b, cbasn1.SEQUENCE, algorithm)
		b.AddASN1OctetString(sig)
	}
	signedData := func(b *builder) {
		b.AddASN1Int64(version)
		b.AddASN1(cbasn1.SET, func(b *builder) { addAlgorithm(b, cbasn1.SEQUENCE, oidSHA512) })
		b.AddASN1(cbasn1.SEQUENCE, func(b *builder) { b.AddASN1ObjectIdentifier(oidData) })
		if len(s.Chain) > 0 {
			var certificates [][]byte
			for _, c := range s.Chain {
				certificates = append(certificates, c.Raw)
			}
			b.AddBytes(setOf(tag0, certificates))
		}
		b.AddASN1(cbasn1.SET, func(b *builder) { b.AddASN1(cbasn1.SEQUENCE, signerInfo) })
	}
	return element(cbasn1.SEQUENCE, func(b *builder) {
		b.AddASN1ObjectIdentifier(oidSignedData)
		b.AddASN1(tag0, func(b *builder) { b.AddASN1(cbasn1.SEQUENCE, signedData) })
	})
}

func (s *Signer) addIdentifier(b *builder) {
	if len(s.Chain) == 0 {
		b.AddASN1(tagKeyID, func(b *builder) { b.AddBytes(s.KeyID) })
		return
	}
	b.AddASN1(cbasn1.SEQUENCE, func(b *builder) {
		b.AddBytes(s.Chain[0].RawIssuer)
		b.AddASN1BigInt(s.Chain[0].SerialNumber)
	})
}

// element encodes one value. The builder fails only on a malformed constant.
func element(tag cbasn1.Tag, fill func(*builder)) []byte {
	var b builder
	b.AddASN1(tag, fill)
	return b.BytesOrPanic()
}

// setOf encodes members in the order that DER requires.
func setOf(tag cbasn1.Tag, members [][]byte) []byte {
	sorted := slices.CompactFunc(slices.SortedFunc(slices.Values(members), bytes.Compare), bytes.Equal)
	return element(tag, func(b *builder) { b.AddBytes(slices.Concat(sorted...)) })
}

func attribute(oid asn1.ObjectIdentifier, value func(*builder)) []byte {
	return element(cbasn1.SEQUENCE, func(b *builder) {
		b.AddASN1ObjectIdentifier(oid)
		b.AddASN1(cbasn1.SET, value)
	})
}

// addAlgorithm adds an AlgorithmIdentifier without parameters.
func addAlgorithm(b *builder, tag cbasn1.Tag, oid asn1.ObjectIdentifier) {
	b.AddASN1(tag, func(b *builder) { b.AddASN1ObjectIdentifier(oid) })
}
