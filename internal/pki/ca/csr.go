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
	"net/mail"
	"net/url"
	"regexp"
	"strings"

	"github.com/quorate/quorate/internal/base/fault"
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
	ErrCSRKey       = errors.New("the CSR's key is not accepted")
	ErrCSRName      = errors.New("the CSR's names are not accepted")
)

// hostName is the preferred name syntax of RFC 5280, section 4.2.1.6, with an
// optional wildcard, and the underscores that private networks use.
var hostName = regexp.MustCompile(`^(\*\.)?(\w([\w-]{0,61}\w)?\.)*\w([\w-]{0,61}\w)?$`)

func isHostName(name string) bool { return len(name) <= 253 && hostName.MatchString(name) }

func isEmailAddress(name string) bool {
	address, err := mail.ParseAddress(name)
	return err == nil && address.Address == name
}

// NewCSR returns a request, in DER, for a certificate for signer's key. Each of
// names is a host name, an IP address, an email address or a URI.
func NewCSR(signer crypto.Signer, kind Kind, subject []byte, names []string) ([]byte, error) {
	template := &x509.CertificateRequest{RawSubject: subject}
	for _, name := range names {
		if err := addName(template, name); err != nil {
			return nil, fault.Input(err)
		}
	}
	if kind == Intermediate {
		template.ExtraExtensions = []pkix.Extension{
			// SEQUENCE { cA TRUE }, and digitalSignature, keyCertSign and cRLSign.
			{Id: oidBasicConstraints, Critical: true, Value: []byte{0x30, 0x03, 0x01, 0x01, 0xff}},
			{Id: oidKeyUsage, Critical: true, Value: []byte{0x03, 0x02, 0x01, 0x86}},
		}
	}
	return x509.CreateCertificateRequest(rand.Reader, template, signer)
}

func addName(csr *x509.CertificateRequest, name string) error {
	uri, uriErr := url.Parse(name)
	switch ip := net.ParseIP(name); {
	case ip != nil:
		csr.IPAddresses = append(csr.IPAddresses, ip)
	case isHostName(name):
		csr.DNSNames = append(csr.DNSNames, name)
	case uriErr == nil && (uri.Scheme != "" && uri.Host != "" || uri.Scheme == "urn"):
		csr.URIs = append(csr.URIs, uri)
	case isEmailAddress(name):
		csr.EmailAddresses = append(csr.EmailAddresses, name)
	default:
		return fmt.Errorf("%.80q is not a host name (in ASCII), an IP address, an email address or a URI", name)
	}
	return nil
}

// checkCSR requires a strong key, proof that the sender holds it, and sound names.
func checkCSR(csr *x509.CertificateRequest) error {
	switch key := csr.PublicKey.(type) {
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
		return fmt.Errorf("%w: it is not RSA, ECDSA, Ed25519 or ML-DSA", ErrCSRKey)
	}
	err := csr.CheckSignature()
	if _, weak := errors.AsType[x509.InsecureAlgorithmError](err); weak || errors.Is(err, x509.ErrUnsupportedAlgorithm) {
		return ErrCSRAlgorithm
	} else if err != nil {
		return ErrCSRSignature
	}
	for _, name := range csr.DNSNames {
		if !isHostName(name) {
			return fmt.Errorf("%w: %.80q is not a host name", ErrCSRName, name)
		}
	}
	for _, name := range csr.EmailAddresses {
		if !isEmailAddress(name) {
			return fmt.Errorf("%w: %.80q is not an email address", ErrCSRName, name)
		}
	}
	for _, uri := range csr.URIs {
		if !uri.IsAbs() {
			return fmt.Errorf("%w: the URI %.80q has no scheme", ErrCSRName, uri)
		}
	}
	// C programs would read "bank.example\x00.evil.example" as its first part.
	if strings.ContainsRune(FormatName(csr.RawSubject), 0) {
		return fmt.Errorf("%w: its subject holds a NUL", ErrCSRName)
	}
	return nil
}

// leftOut describes what csr asks for and a certificate never takes from it.
func leftOut(csr *x509.CertificateRequest) []string {
	known := map[string]string{"2.5.29.14": "subjectKeyIdentifier", "2.5.29.15": "keyUsage", "2.5.29.19": "basicConstraints", "2.5.29.37": "extendedKeyUsage"}
	var all []string
	for _, e := range csr.Extensions {
		var names []asn1.RawValue
		if name, ok := known[e.Id.String()]; ok {
			all = append(all, name)
		} else if !e.Id.Equal(oidSubjectAltName) {
			all = append(all, "extension "+e.Id.String())
		} else if _, err := asn1.Unmarshal(e.Value, &names); err != nil ||
			len(names) > len(csr.DNSNames)+len(csr.IPAddresses)+len(csr.EmailAddresses)+len(csr.URIs) {
			all = append(all, "alternative names other than DNS, IP, email and URI")
		}
	}
	return all
}
