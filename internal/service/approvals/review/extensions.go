package review

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/quorate/quorate/internal/pki/x509text"
)

// addExtensions shows every extension but those in shown, so that none goes unseen.
func (c *Content) addExtensions(extensions []pkix.Extension, shown ...string) {
	var critical []string
	var later []pkix.Extension // so that a flood of them cannot push out the limits
	for _, e := range extensions {
		name, _ := x509text.Name(e.Id.String())
		if e.Critical {
			critical = append(critical, name)
		}
		if !slices.Contains(shown, name) && (len(c.Fields) == maxFields || !c.addInWords(name, e)) {
			later = append(later, e)
		}
	}
	c.add("Critical", strings.Join(critical, ", "))
	for _, e := range later {
		if name, _ := x509text.Name(e.Id.String()); name != "subjectAltName" || !c.addNames(e.Value) {
			c.add("Other extension", otherExtension(e))
		}
	}
}

func otherExtension(e pkix.Extension) string {
	name, known := x509text.Name(e.Id.String())
	if !known || len(e.Value) > MaxText {
		return name + " " + abridged(e.Value)
	}
	return name + " " + x509text.Outline(e.Value)
}

// addInWords reports whether its words leave nothing of e out.
func (c *Content) addInWords(name string, e pkix.Extension) bool {
	switch name {
	case "nameConstraints":
		return c.addConstraints(e.Value)
	case "ocspNoCheck":
		c.add("Revocation", "never checked, for this OCSP responder")
		return bytes.Equal(e.Value, asn1.NullBytes)
	case "extendedKeyUsage":
		var purposes []asn1.ObjectIdentifier
		if !decodes(e.Value, &purposes) {
			return false
		}
		addEach(c, "Extended key usage", namesOf(purposes))
		return len(purposes) > 0
	case "keyUsage", "basicConstraints", "cRLDistributionPoints", "certificatePolicies", "authorityInfoAccess", "subjectKeyIdentifier", "authorityKeyIdentifier":
	default:
		return false
	}
	// crypto/x509 drops what it has no use for, such as a policy's notice. So its
	// reading is whole only if it encodes to the same bytes again.
	cert := rebuilt(&x509.Certificate{ExtraExtensions: []pkix.Extension{{Id: e.Id, Value: e.Value}}})
	if cert == nil {
		return false
	}
	if cert.BasicConstraintsValid {
		c.add("Authority", authority(cert))
	}
	c.add("Key usage", keyUsage(cert.KeyUsage))
	c.add("Key identifier", fmt.Sprintf("%X", cert.SubjectKeyId))
	c.add("Issuer identifier", fmt.Sprintf("%X", cert.AuthorityKeyId))
	addEach(c, "CRL location", cert.CRLDistributionPoints)
	addEach(c, "OCSP server", cert.OCSPServer)
	addEach(c, "Issuer location", cert.IssuingCertificateURL)
	addEach(c, "Policy", namesOf(cert.Policies))
	again := rebuilt(cert)
	return again != nil && slices.ContainsFunc(again.Extensions, func(x pkix.Extension) bool { return x.Id.Equal(e.Id) && bytes.Equal(x.Value, e.Value) })
}

// rebuilt returns what crypto/x509 reads in the certificate that it makes of template.
func rebuilt(template *x509.Certificate) *x509.Certificate {
	throwaway := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	template.SerialNumber = big.NewInt(1)
	der, err := x509.CreateCertificate(rand.Reader, template, template, throwaway.Public(), throwaway)
	if err != nil {
		return nil
	}
	cert, _ := x509.ParseCertificate(der)
	return cert
}

// decodes reports whether der is exactly the encoding of some *v, which it sets.
func decodes[T any](der []byte, v *T) bool {
	if _, err := asn1.Unmarshal(der, v); err != nil {
		return false
	}
	again, err := asn1.Marshal(*v)
	return err == nil && bytes.Equal(again, der)
}

// addNames lists a subjectAltName (RFC 5280, 4.2.1.6). crypto/x509 drops the
// forms that it does not use, such as the otherName of a Windows logon.
func (c *Content) addNames(der []byte) bool {
	var names []asn1.RawValue
	if !decodes(der, &names) {
		return false
	}
	for _, n := range names {
		label, value := x509text.GeneralName(n)
		c.add(label, cmp.Or(value, "(empty)"))
	}
	return true
}

// addConstraints lists name constraints (RFC 5280, 4.2.1.10), in every form.
func (c *Content) addConstraints(der []byte) bool {
	type subtree struct{ Base asn1.RawValue }
	var constraints struct {
		Permitted []subtree `asn1:"optional,tag:0"`
		Excluded  []subtree `asn1:"optional,tag:1"`
	}
	if !decodes(der, &constraints) {
		return false
	}
	short := strings.NewReplacer("Email address", "email", "Directory name", "subject", "IP range", "addresses", "Other name", "name")
	for i, s := range slices.Concat(constraints.Permitted, constraints.Excluded) {
		verdict := "Permitted "
		if i >= len(constraints.Permitted) {
			verdict = "Excluded "
		}
		label, value := x509text.GeneralName(s.Base)
		c.add(verdict+short.Replace(label), cmp.Or(value, "(empty)")) // an empty one matches every name
	}
	return true
}

func addEach(c *Content, label string, values []string) {
	for _, v := range values {
		c.add(label, cmp.Or(v, "(empty)"))
	}
}

func namesOf[OID fmt.Stringer](oids []OID) []string {
	names := make([]string, len(oids))
	for i, oid := range oids {
		names[i], _ = x509text.Name(oid.String())
	}
	return names
}

func authority(cert *x509.Certificate) string {
	switch {
	case !cert.IsCA:
		return "no"
	case cert.MaxPathLen > 0 || cert.MaxPathLenZero:
		return fmt.Sprintf("yes, path length at most %d", cert.MaxPathLen)
	default:
		return "yes, any path length"
	}
}

func keyUsage(usage x509.KeyUsage) string {
	var names []string
	for bit := x509.KeyUsageDigitalSignature; bit <= x509.KeyUsageDecipherOnly; bit <<= 1 {
		if usage&bit != 0 {
			names = append(names, bit.String())
		}
	}
	return strings.Join(names, ", ")
}
