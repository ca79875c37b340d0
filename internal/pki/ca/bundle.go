package ca

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/pki/ber"
)

const maxBundle = 1000 // certificates

// ParseCertificates reads at least one certificate, from PEM, DER or PKCS #7, and
// returns each once, in the file's order.
func ParseCertificates(data []byte) ([]*x509.Certificate, error) {
	blocks, err := textfile.Blocks(data)
	if err != nil && len(data) > 1 && data[0] == 0x30 && data[1] >= 0x80 { // BER, or one DER after another
		blocks, err = []pem.Block{{Bytes: data}}, nil
	}
	if err != nil {
		return nil, err
	}
	var all []*x509.Certificate
	for _, b := range blocks {
		if !slices.Contains([]string{"", "CERTIFICATE", "X509 CERTIFICATE", "X.509 CERTIFICATE", "TRUSTED CERTIFICATE", "PKCS7", "PKCS #7 SIGNED DATA", "CMS"}, b.Type) {
			continue
		}
		// Windows labels PKCS #7 as a CERTIFICATE too.
		run, isBundle := signedData(b.Bytes)
		if !isBundle {
			run = b.Bytes
		}
		for run := cryptobyte.String(run); !run.Empty(); {
			var der cryptobyte.String
			if !run.ReadASN1Element(&der, asn1.SEQUENCE) {
				return nil, errors.New("it is neither PEM nor whole DER")
			}
			c, err := x509.ParseCertificate(der)
			if err != nil && isPKCS12(der) {
				return nil, errors.New("it is PKCS #12; take its certificates out with `openssl pkcs12 -nokeys`")
			} else if err != nil {
				return nil, fmt.Errorf("it is not a well-formed certificate (number %d in the file: %w)", len(all)+1, err)
			}
			if !slices.ContainsFunc(all, c.Equal) {
				all = append(all, c)
			}
			if len(all) > maxBundle {
				return nil, fmt.Errorf("it holds more than %d certificates", maxBundle)
			}
			if b.Type == "TRUSTED CERTIFICATE" {
				break // OpenSSL's trust settings follow
			}
		}
	}
	if len(all) == 0 {
		if _, isBundle := signedData(blocks[0].Bytes); isBundle {
			return nil, errors.New("it is PKCS #7 with no certificate in it")
		}
		return nil, fmt.Errorf("it holds a block labelled %s and none labelled CERTIFICATE", blocks[0].Type)
	}
	return all, nil
}

// Leaves returns those of a bundle's certificates that issued no other in it.
func Leaves(bundle []*x509.Certificate) []*x509.Certificate {
	return slices.DeleteFunc(slices.Clone(bundle), func(issuer *x509.Certificate) bool {
		return slices.ContainsFunc(bundle, func(c *x509.Certificate) bool {
			return bytes.Equal(c.RawIssuer, issuer.RawSubject) && !bytes.Equal(c.RawSubjectPublicKeyInfo, issuer.RawSubjectPublicKeyInfo) &&
				(len(c.AuthorityKeyId) == 0 && !bytes.Equal(c.RawIssuer, c.RawSubject) || len(c.AuthorityKeyId) > 0 &&
					(len(issuer.SubjectKeyId) == 0 || bytes.Equal(c.AuthorityKeyId, issuer.SubjectKeyId)))
		})
	})
}

func isPKCS12(der cryptobyte.String) bool {
	var version int
	return der.ReadASN1(&der, asn1.SEQUENCE) && der.ReadASN1Integer(&version) && version == 3
}

// signedData returns the certificates of a SignedData (RFC 5652, section 5.1),
// one after another, and whether data is one.
func signedData(data []byte) (certificates []byte, ok bool) {
	const oid = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02"
	der, _ := ber.Definite(data) // as Java and Windows write it
	s, first := cryptobyte.String(der), asn1.Tag(0).Constructed().ContextSpecific()
	if !s.ReadASN1(&s, asn1.SEQUENCE) || !bytes.HasPrefix(s, []byte(oid)) || !s.Skip(len(oid)) {
		return nil, false
	}
	if s.ReadASN1(&s, first) && s.ReadASN1(&s, asn1.SEQUENCE) &&
		s.SkipASN1(asn1.INTEGER) && s.SkipASN1(asn1.SET) && s.SkipASN1(asn1.SEQUENCE) && s.ReadASN1(&s, first) {
		return s, true
	}
	return nil, true
}
