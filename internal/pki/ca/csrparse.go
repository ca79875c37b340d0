package ca

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"slices"
	"strings"

	"github.com/quorate/quorate/internal/pki/x509text"
)

var (
	oidPSS  = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 10}
	oidMGF1 = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 8}
	// extensionRequests are PKCS #9's attribute, and Microsoft's older one.
	extensionRequests = []string{"1.2.840.113549.1.9.14", "1.3.6.1.4.1.311.2.1.14"}

	pssHashes = map[string]crypto.Hash{
		"": crypto.SHA1, "1.3.14.3.2.26": crypto.SHA1, "2.16.840.1.101.3.4.2.4": crypto.SHA224,
		"2.16.840.1.101.3.4.2.1": crypto.SHA256, "2.16.840.1.101.3.4.2.2": crypto.SHA384, "2.16.840.1.101.3.4.2.3": crypto.SHA512,
	}
)

// A CSR is a certificate request (RFC 2986). crypto/x509 refuses some that other
// tools make, and reads past names in others, so it is shown only the key and signature.
type CSR struct {
	bare      *x509.CertificateRequest
	signed    []byte
	algorithm pkix.AlgorithmIdentifier

	subject []byte
	names   []asn1.RawValue // the alternative ones
	others  []string        // all else that it asks for
}

type csrSyntax struct {
	Info struct {
		Raw          asn1.RawContent
		Version      int
		Subject, Key asn1.RawValue
		Attributes   []csrAttribute `asn1:"optional,tag:0"`
	}
	Algorithm pkix.AlgorithmIdentifier
	Signature asn1.BitString
}

type csrAttribute struct {
	Type   asn1.ObjectIdentifier
	Values []asn1.RawValue `asn1:"set"`
}

var errMalformedCSR = errors.New("it is not a well-formed CSR")

// ParseCSR reads DER. It checks no signature.
func ParseCSR(der []byte) (*CSR, error) {
	var syntax csrSyntax
	if _, isBundle := signedData(der); isBundle {
		return nil, errors.New("it is PKCS #7, such as a CMC request from Windows, and no plain CSR; ask for one with RequestType = PKCS10")
	} else if rest, err := asn1.Unmarshal(der, &syntax); err != nil || len(rest) > 0 {
		return nil, errMalformedCSR
	}
	c := &CSR{signed: syntax.Info.Raw, algorithm: syntax.Algorithm, subject: syntax.Info.Subject.FullBytes}
	for _, a := range syntax.Info.Attributes {
		if err := c.addAttribute(a); err != nil {
			return nil, err
		}
	}
	syntax.Info.Raw, syntax.Info.Attributes = nil, []csrAttribute{}
	syntax.Info.Subject = asn1.RawValue{Tag: asn1.TagSequence, IsCompound: true}
	der, err := asn1.Marshal(syntax)
	if err == nil {
		c.bare, err = x509.ParseCertificateRequest(der)
	}
	if err != nil && !strings.HasPrefix(err.Error(), "x509:") { // the others are dumps of ASN.1 tags
		err = errors.New("its public key is malformed, or of a kind that is not accepted")
	}
	return c, err
}

func (c *CSR) addAttribute(a csrAttribute) error {
	if !slices.Contains(extensionRequests, a.Type.String()) {
		name, _ := x509text.Name(a.Type.String())
		c.others = append(c.others, "attribute "+name)
		return nil
	}
	for _, value := range a.Values {
		var extensions []pkix.Extension
		if _, err := asn1.Unmarshal(value.FullBytes, &extensions); err != nil {
			return errors.New("the extensions that it asks for are malformed")
		}
		for _, e := range extensions {
			var names []asn1.RawValue
			if !e.Id.Equal(oidSubjectAltName) {
				c.others = append(c.others, extensionName(e))
			} else if rest, err := asn1.Unmarshal(e.Value, &names); err != nil || len(rest) > 0 {
				return errors.New("its alternative names are malformed")
			}
			if len(c.names)+len(names) > maxNames {
				return errors.New("it has more than 10,000 alternative names")
			}
			for _, n := range names {
				if !slices.ContainsFunc(c.names, func(m asn1.RawValue) bool { return bytes.Equal(m.FullBytes, n.FullBytes) }) {
					c.names = append(c.names, n)
				}
			}
		}
	}
	return nil
}

const maxNames = 10_000

// checkSignature also reports whether the hash is SHA-1.
func (c *CSR) checkSignature() (sha1 bool, err error) {
	if key, isRSA := c.bare.PublicKey.(*rsa.PublicKey); isRSA && c.algorithm.Algorithm.Equal(oidPSS) {
		return c.checkPSS(key)
	}
	algorithm := c.bare.SignatureAlgorithm
	err = (&x509.Certificate{PublicKey: c.bare.PublicKey}).CheckSignature(algorithm, c.signed, c.bare.Signature)
	if _, weak := errors.AsType[x509.InsecureAlgorithmError](err); weak || errors.Is(err, x509.ErrUnsupportedAlgorithm) {
		return false, ErrCSRAlgorithm
	} else if err != nil {
		return false, ErrCSRSignature
	}
	return algorithm == x509.SHA1WithRSA || algorithm == x509.ECDSAWithSHA1, nil
}

// checkPSS takes a salt of any length (RFC 4055, section 3.1).
func (c *CSR) checkPSS(key *rsa.PublicKey) (sha1 bool, err error) {
	var parameters struct {
		Hash pkix.AlgorithmIdentifier `asn1:"optional,explicit,tag:0"`
		Mask struct {
			Function asn1.ObjectIdentifier
			Hash     pkix.AlgorithmIdentifier
		} `asn1:"optional,explicit,tag:1"`
	}
	_, err = asn1.Unmarshal(c.algorithm.Parameters.FullBytes, &parameters)
	hash, mask := pssHashes[parameters.Hash.Algorithm.String()], parameters.Mask
	if err != nil || !hash.Available() || pssHashes[mask.Hash.Algorithm.String()] != hash || mask.Function != nil && !mask.Function.Equal(oidMGF1) {
		return false, errors.New("the CSR is signed with RSA-PSS and an unsupported hash or mask; ask for one with SHA-256 for both")
	}
	h := hash.New()
	h.Write(c.signed)
	if rsa.VerifyPSS(key, hash, h.Sum(nil), c.bare.Signature, &rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthAuto}) != nil {
		return false, ErrCSRSignature
	}
	return hash == crypto.SHA1, nil
}
