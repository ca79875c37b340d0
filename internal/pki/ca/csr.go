package ca

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/pki/dn"
	"github.com/quorate/quorate/internal/pki/tbs"
	"github.com/quorate/quorate/internal/pki/x509text"
)

var (
	oidKeyUsage         = asn1.ObjectIdentifier{2, 5, 29, 15}
	oidSubjectAltName   = asn1.ObjectIdentifier{2, 5, 29, 17}
	oidBasicConstraints = asn1.ObjectIdentifier{2, 5, 29, 19}
)

// Refusals of a CSR.
var (
	ErrCSRSignature = errors.New("the CSR's signature is not valid, so it was altered or its sender does not hold the key; ask for a new one")
	ErrCSRAlgorithm = errors.New("the CSR is signed with a weak or unsupported algorithm; ask for one signed with SHA-256")
	ErrCSRKey       = errors.New("the key to be certified is not accepted")
	ErrCSRName      = errors.New("the CSR's names are not accepted")
)

// DraftCSR returns the part to be signed of a request for a certificate for key.
func DraftCSR(key *mldsa.PublicKey, kind Kind, subject []byte, names []string) ([]byte, error) {
	var t x509.Certificate
	for _, name := range names {
		if err := addName(&t, name); err != nil {
			return nil, fault.Input(err)
		}
	}
	template := &x509.CertificateRequest{RawSubject: subject, DNSNames: t.DNSNames, IPAddresses: t.IPAddresses, EmailAddresses: t.EmailAddresses, URIs: t.URIs}
	if kind == Intermediate {
		template.ExtraExtensions = []pkix.Extension{
			// SEQUENCE { cA TRUE }, and digitalSignature, keyCertSign and cRLSign.
			{Id: oidBasicConstraints, Critical: true, Value: []byte{0x30, 0x03, 0x01, 0x01, 0xff}},
			{Id: oidKeyUsage, Critical: true, Value: []byte{0x03, 0x02, 0x01, 0x86}},
		}
	}
	return tbs.Of(key, func(s crypto.Signer) ([]byte, error) { return x509.CreateCertificateRequest(rand.Reader, template, s) })
}

func checkKey(key crypto.PublicKey, spki []byte) error {
	switch key := key.(type) {
	case *rsa.PublicKey:
		if bits := key.N.BitLen(); bits < 2048 || bits > 16384 {
			return fmt.Errorf("%w: RSA needs 2048 to 16384 bits, and it has %d", ErrCSRKey, bits)
		}
	case *ecdsa.PublicKey:
		if key.Params().BitSize < 256 {
			return fmt.Errorf("%w: ECDSA needs P-256, P-384 or P-521", ErrCSRKey)
		}
	case ed25519.PublicKey, *mldsa.PublicKey:
	default:
		var info struct{ Algorithm pkix.AlgorithmIdentifier }
		if _, err := asn1.Unmarshal(spki, &info); err == nil && info.Algorithm.Algorithm.Equal(oidPSS) {
			return fmt.Errorf("%w: it is an RSA key for PSS only, which many verifiers cannot read; ask for a plain RSA key", ErrCSRKey)
		}
		return fmt.Errorf("%w: it is not RSA, ECDSA, Ed25519 or ML-DSA", ErrCSRKey)
	}
	return nil
}

// take checks the CSR, and returns its key with those of its names that o does
// not replace. The notes name all that is changed or left out.
func (c *CSR) take(o Order) (t *x509.Certificate, notes []string, err error) {
	if err := checkKey(c.bare.PublicKey, c.bare.RawSubjectPublicKeyInfo); err != nil {
		return nil, nil, err
	}
	if sha1, err := c.checkSignature(); err != nil {
		return nil, nil, err
	} else if sha1 {
		notes = append(notes, "the CSR is signed with SHA-1, which is weak; confirm its key and names with its sender")
	}
	t = &x509.Certificate{PublicKey: c.bare.PublicKey}
	var dropped []string
	if o.Subject != "" {
		dropped = append(dropped, fmt.Sprintf("the subject %q", FormatName(c.subject)))
	} else {
		var repairs []string
		if t.RawSubject, repairs, err = dn.Repair(c.subject); err != nil {
			return nil, nil, fmt.Errorf("%w: %w; give another with --subject", ErrCSRName, err)
		}
		// C programs would read "bank.example\x00.evil.example" as its first part.
		if strings.ContainsRune(FormatName(t.RawSubject), 0) {
			return nil, nil, fmt.Errorf("%w: its subject holds a NUL", ErrCSRName)
		}
		notes = append(notes, repairs...)
	}
	for _, n := range c.names {
		label, value := x509text.GeneralName(n)
		taken := false
		if len(o.Names) == 0 {
			if taken, err = takeName(t, label, value); err != nil {
				return nil, nil, fmt.Errorf("%w: %.80q %w; give the names with --name", ErrCSRName, value, err)
			}
		}
		if !taken {
			dropped = append(dropped, label+" "+value)
		} else if label == "DNS name" && net.ParseIP(value) != nil {
			notes = append(notes, "the CSR gives "+value+" as a DNS name, which no client would match, so it is made an IP address")
		}
	}
	if dropped = slices.Concat(dropped, c.others); len(dropped) > 0 {
		notes = append(notes, "not copied from the CSR: "+strings.Join(dropped, ", "))
	}
	return t, notes, nil
}

func takeName(t *x509.Certificate, label, value string) (taken bool, err error) {
	switch label {
	case "DNS name", "IP address":
		if !addHost(t, value) {
			return false, errors.New("is not a host name or an IP address")
		}
	case "Email address":
		if !isEmailAddress(value) {
			return false, errors.New("is not an email address")
		}
		t.EmailAddresses = append(t.EmailAddresses, value)
	case "URI":
		uri, err := url.Parse(value)
		if err != nil || !uri.IsAbs() || !isPlainASCII(value) {
			return false, errors.New("is not a whole URI in ASCII")
		}
		t.URIs = append(t.URIs, uri)
	default:
		return false, nil
	}
	return true, nil
}

// extensionName is what a note calls an extension.
func extensionName(e pkix.Extension) string {
	name, known := x509text.Name(e.Id.String())
	if !known {
		name = "extension " + name
	}
	if e.Critical {
		name += " (critical)"
	}
	return name
}
