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
// one after another, and whether ber is one.
func signedData(ber []byte) (certificates []byte, ok bool) {
	const oid, sequence, first = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02", 0x30, 0xa0
	tag, body, _ := berElement(ber, maxDepth)
	if body, ok = bytes.CutPrefix(body, []byte(oid)); !ok || tag != sequence {
		return nil, false
	}
	_, body, _ = berElement(body, maxDepth)
	_, fields, _ := berElement(body, maxDepth)
	for len(fields) > 0 {
		if tag, body, fields = berElement(fields, maxDepth); tag == first {
			return body, true
		}
	}
	return nil, true
}

const maxDepth = 16 // of indefinite lengths

// berElement splits off an element whose length may be indefinite or padded, as
// Java and Windows write them. It returns zeros if there is none.
func berElement(ber []byte, depth int) (tag byte, body, rest []byte) {
	if len(ber) < 2 || ber[0] == 0 || depth == 0 {
		return 0, nil, nil
	}
	tag, size, ber := ber[0], uint64(ber[1]), ber[2:]
	if size == 0x80 {
		for rest = ber; !bytes.HasPrefix(rest, []byte{0, 0}); {
			if _, _, rest = berElement(rest, depth-1); rest == nil {
				return 0, nil, nil
			}
		}
		return tag, ber[:len(ber)-len(rest)], rest[2:]
	}
	if octets := int(size) - 0x80; octets > 0 {
		if octets > min(len(ber), 4) {
			return 0, nil, nil
		}
		size = 0
		for _, b := range ber[:octets] {
			size = size<<8 | uint64(b)
		}
		ber = ber[octets:]
	}
	if size > uint64(len(ber)) {
		return 0, nil, nil
	}
	return tag, ber[:size], ber[size:]
}
