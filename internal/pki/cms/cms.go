// Package cms makes and checks CMS SignedData (RFC 5652) with ML-DSA, as
// RFC 9882 specifies it. Content is streamed, and may be of any size.
package cms

import (
	"crypto/mldsa"
	"crypto/sha256"
	"crypto/sha3"
	"crypto/sha512"
	"encoding/asn1"
	"io"

	cbasn1 "golang.org/x/crypto/cryptobyte/asn1"
)

// MaxSize bounds a SignedData, with its certificates and any content inside it.
const MaxSize = 64 << 20

var (
	oidData       = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 7, 1}
	oidSignedData = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 7, 2}

	oidContentType         = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 3}
	oidMessageDigest       = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 4}
	oidSigningTime         = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 5}
	oidAlgorithmProtection = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 52} // RFC 6211

	oidSHA512 = nistOID(2, 3)
)

var (
	tag0      = cbasn1.Tag(0).ContextSpecific().Constructed()
	tag1      = cbasn1.Tag(1).ContextSpecific().Constructed()
	tagKeyID  = cbasn1.Tag(0).ContextSpecific()
	signature = map[mldsa.Parameters]struct {
		oid asn1.ObjectIdentifier
		λ   int // collision strength in bits (FIPS 204, Table 1)
	}{
		mldsa.MLDSA44(): {nistOID(3, 17), 128},
		mldsa.MLDSA65(): {nistOID(3, 18), 192},
		mldsa.MLDSA87(): {nistOID(3, 19), 256},
	}
)

func nistOID(arc, n int) asn1.ObjectIdentifier {
	return asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, arc, n}
}

// digestAlgorithm is a hash of RFC 9882, Table 1. It suits a parameter set if
// its output has at least 2λ bits.
type digestAlgorithm struct {
	name string
	oid  asn1.ObjectIdentifier
	bits int
	new  func() io.Writer
}

var digestAlgorithms = []digestAlgorithm{
	{"SHA-512", oidSHA512, 512, func() io.Writer { return sha512.New() }},
	{"SHA-384", nistOID(2, 2), 384, func() io.Writer { return sha512.New384() }},
	{"SHA-256", nistOID(2, 1), 256, func() io.Writer { return sha256.New() }},
	{"SHA3-256", nistOID(2, 8), 256, func() io.Writer { return sha3.New256() }},
	{"SHA3-384", nistOID(2, 9), 384, func() io.Writer { return sha3.New384() }},
	{"SHA3-512", nistOID(2, 10), 512, func() io.Writer { return sha3.New512() }},
	{"SHAKE128", nistOID(2, 11), 256, func() io.Writer { return sha3.NewSHAKE128() }},
	{"SHAKE256", nistOID(2, 12), 512, func() io.Writer { return sha3.NewSHAKE256() }},
}

func (d digestAlgorithm) sum(content io.Reader) ([]byte, error) {
	h := d.new()
	if _, err := io.Copy(h, content); err != nil {
		return nil, err
	}
	if fixed, ok := h.(interface{ Sum([]byte) []byte }); ok {
		return fixed.Sum(nil), nil
	}
	sum := make([]byte, d.bits/8)
	_, err := h.(io.Reader).Read(sum) // the others are SHAKE
	return sum, err
}
