package review

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"math/big"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/crypto/cryptobyte"
	cbasn1 "golang.org/x/crypto/cryptobyte/asn1"
)

const (
	tagSequence = 0x30
	// maxRevoked is how many entries of a CRL are listed.
	maxRevoked = 200
)

// isSequenceOf reports whether head starts one DER SEQUENCE of size bytes.
func isSequenceOf(head []byte, size int64) bool {
	if len(head) < 2 || head[0] != tagSequence {
		return false
	}
	if head[1] < 0x80 {
		return size == 2+int64(head[1])
	}
	n := int(head[1] & 0x7f)
	if n == 0 { // BER's indefinite length
		return true
	}
	if n > 7 || len(head) < 2+n {
		return false
	}
	var length int64
	for _, b := range head[2 : 2+n] {
		length = length<<8 | int64(b)
	}
	return size == int64(2+n)+length
}

// withEmptySignature completes a to-be-signed structure (RFC 5280, 4.1 and
// 5.1; RFC 2986, 4.2) so that crypto/x509 parses it. Its first SEQUENCE is
// repeated as the outer algorithm, which crypto/x509 requires to be equal.
func withEmptySignature(tbs []byte, algorithm []byte) []byte {
	input := cryptobyte.String(tbs)
	var body cryptobyte.String
	if !input.ReadASN1(&body, cbasn1.SEQUENCE) || !input.Empty() {
		return nil
	}
	for algorithm == nil {
		var element cryptobyte.String
		var tag cbasn1.Tag
		if !body.ReadAnyASN1Element(&element, &tag) {
			return nil
		}
		if tag == cbasn1.SEQUENCE {
			algorithm = element
		}
	}
	var b cryptobyte.Builder
	b.AddASN1(cbasn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddBytes(tbs)
		b.AddBytes(algorithm)
		b.AddASN1BitString(nil)
	})
	der, err := b.Bytes()
	if err != nil {
		return nil
	}
	return der
}

func certificate(tbs []byte) (Content, bool) {
	cert, err := x509.ParseCertificate(withEmptySignature(tbs, nil))
	if err != nil {
		return Content{}, false
	}
	// crypto/x509 skips the extensions of a certificate that claims an older
	// version, but OpenSSL obeys them. So read them all the same.
	version := cert.Version
	if version != 3 {
		if cert, err = x509.ParseCertificate(withEmptySignature(asVersion3(tbs), nil)); err != nil {
			return Content{}, false
		}
	}
	c := Content{Kind: KindCertificate}
	c.add("Subject", name(cert.RawSubject))
	c.add("Issuer", name(cert.RawIssuer))
	c.add("Serial number", fmt.Sprintf("%X", cert.SerialNumber))
	c.add("Not before", date(cert.NotBefore))
	c.add("Not after", date(cert.NotAfter))
	c.addKey(cert.PublicKeyAlgorithm, cert.RawSubjectPublicKeyInfo)
	c.add("Authority", authority(cert))
	c.add("Key usage", keyUsage(cert.KeyUsage))
	for _, usage := range cert.ExtKeyUsage {
		c.add("Extended key usage", usage.String())
	}
	addEach(&c, "Extended key usage", cert.UnknownExtKeyUsage)
	addEach(&c, "CRL location", cert.CRLDistributionPoints)
	addEach(&c, "OCSP server", cert.OCSPServer)
	addEach(&c, "Issuer location", cert.IssuingCertificateURL)
	addEach(&c, "Policy", cert.Policies)
	addEach(&c, "Permitted DNS name", cert.PermittedDNSDomains)
	addEach(&c, "Permitted email", cert.PermittedEmailAddresses)
	addEach(&c, "Permitted URI", cert.PermittedURIDomains)
	addEach(&c, "Permitted addresses", cert.PermittedIPRanges)
	addEach(&c, "Excluded DNS name", cert.ExcludedDNSDomains)
	addEach(&c, "Excluded email", cert.ExcludedEmailAddresses)
	addEach(&c, "Excluded URI", cert.ExcludedURIDomains)
	addEach(&c, "Excluded addresses", cert.ExcludedIPRanges)
	c.addExtensions(cert.Extensions, shownInFull(cert)...)
	switch {
	case cert.IsCA:
		c.warn("This certificate makes its subject a certificate authority.")
	case version != 3 || cert.KeyUsage&x509.KeyUsageCertSign != 0:
		c.warn("Some software takes this for the certificate of an authority: it is of version 1 or 2, or permits keyCertSign.")
	}
	return c, true
}

// asVersion3 returns a TBSCertificate, which has parsed, with its version set to 3.
func asVersion3(tbs []byte) []byte {
	input, versionTag := cryptobyte.String(tbs), cbasn1.Tag(0).Constructed().ContextSpecific()
	var body cryptobyte.String
	if !input.ReadASN1(&body, cbasn1.SEQUENCE) || !body.SkipOptionalASN1(versionTag) {
		return nil
	}
	var b cryptobyte.Builder
	b.AddASN1(cbasn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1(versionTag, func(b *cryptobyte.Builder) { b.AddASN1Int64(2) })
		b.AddBytes(body)
	})
	der, _ := b.Bytes() // nil does not parse
	return der
}

// shownInFull lists the extensions that the fields above leave nothing out of.
// crypto/x509 drops what it has no use for, such as a constraint on directory
// names or a policy's notice. So an extension counts only if its parsed form
// encodes to the same bytes again.
func shownInFull(cert *x509.Certificate) (oids []string) {
	template := *cert
	template.SerialNumber, template.SignatureAlgorithm, template.PublicKey = big.NewInt(1), x509.PureEd25519, nil
	throwaway := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	der, err := x509.CreateCertificate(rand.Reader, &template, &template, throwaway.Public(), throwaway)
	if err != nil {
		return nil
	}
	again, err := x509.ParseCertificate(der)
	if err != nil {
		return nil
	}
	for _, e := range again.Extensions {
		oid := e.Id.String()
		if slices.Contains(describedExtensions, oid) &&
			slices.ContainsFunc(cert.Extensions, func(x pkix.Extension) bool { return x.Id.Equal(e.Id) && bytes.Equal(x.Value, e.Value) }) {
			oids = append(oids, oid)
		}
	}
	return append(oids, "2.5.29.14", "2.5.29.35") // key identifiers permit nothing
}

// describedExtensions are key usage, basic and name constraints, CRL locations,
// policies, extended key usage, and the issuer's locations.
var describedExtensions = []string{"2.5.29.15", "2.5.29.19", "2.5.29.30", "2.5.29.31", "2.5.29.32", "2.5.29.37", "1.3.6.1.5.5.7.1.1"}

func revocationList(tbs []byte) (Content, bool) {
	crl, err := x509.ParseRevocationList(withEmptySignature(tbs, nil))
	if err != nil {
		return Content{}, false
	}
	c := Content{Kind: KindCRL}
	c.add("Issuer", name(crl.RawIssuer))
	if crl.Number != nil {
		c.add("CRL number", crl.Number.String())
	}
	c.add("This update", date(crl.ThisUpdate))
	c.add("Next update", date(crl.NextUpdate))
	c.addExtensions(crl.Extensions, "2.5.29.20", "2.5.29.35")
	entries := crl.RevokedCertificateEntries
	c.add("Revoked certificates", strconv.Itoa(len(entries)))
	for _, e := range entries[:min(len(entries), maxRevoked)] {
		c.Lines = append(c.Lines, Text(fmt.Sprintf("%X  %s  %s", e.SerialNumber, date(e.RevocationTime), revocationReason(e.ReasonCode))))
		// A certificateIssuer, for one, changes whose certificates the entries revoke.
		for _, x := range e.Extensions[:min(len(e.Extensions), maxRevoked)] {
			if oid := x.Id.String(); oid != "2.5.29.21" {
				c.Lines = append(c.Lines, Text("  with extension "+oid+" "+abridged(x.Value)))
			}
		}
	}
	if len(entries) > maxRevoked {
		c.warn("Only the first %d of %d revoked certificates are shown.", maxRevoked, len(entries))
	}
	return c, true
}

func signingRequest(info []byte) (Content, bool) {
	// A CertificationRequestInfo names no algorithm; any will do for parsing.
	anyAlgorithm := []byte{tagSequence, 3, byte(cbasn1.OBJECT_IDENTIFIER), 1, 0}
	csr, err := x509.ParseCertificateRequest(withEmptySignature(info, anyAlgorithm))
	if err != nil {
		return Content{}, false
	}
	c := Content{Kind: KindCSR}
	c.add("Subject", name(csr.RawSubject))
	c.addKey(csr.PublicKeyAlgorithm, csr.RawSubjectPublicKeyInfo)
	c.addExtensions(csr.Extensions)
	return c, true
}

func addEach[T any](c *Content, label string, values []T) {
	for _, v := range values {
		c.add(label, cmp.Or(fmt.Sprint(v), "(empty)")) // an empty constraint matches every name
	}
}

func (c *Content) addKey(algorithm x509.PublicKeyAlgorithm, spki []byte) {
	label := "unknown algorithm"
	if algorithm != x509.UnknownPublicKeyAlgorithm {
		label = algorithm.String()
	}
	c.add("Public key", label)
	c.add("Public key SHA-256", fmt.Sprintf("%x", sha256.Sum256(spki)))
}

// addExtensions lists the alternative names, and in hexadecimal every
// extension that has not been shown, so that none goes unseen.
func (c *Content) addExtensions(extensions []pkix.Extension, shown ...string) {
	for _, e := range extensions {
		oid := e.Id.String()
		if slices.Contains(shown, oid) || oid == "2.5.29.17" && c.addNames(e.Value) {
			continue
		}
		label := "Other extension"
		if e.Critical {
			label = "Other critical extension"
		}
		c.add(label, oid+" "+abridged(e.Value))
	}
}

// addNames lists a subjectAltName (RFC 5280, 4.2.1.6). crypto/x509 drops the
// forms that it does not use, such as the otherName of a Windows logon.
func (c *Content) addNames(der []byte) bool {
	var names []asn1.RawValue
	if rest, err := asn1.Unmarshal(der, &names); err != nil || len(rest) > 0 {
		return false
	}
	for _, n := range names {
		c.add(generalName(n))
	}
	return true
}

func abridged(b []byte) string {
	if len(b) > maxDump {
		return fmt.Sprintf("%x… (%d bytes)", b[:maxDump], len(b))
	}
	return fmt.Sprintf("%x", b)
}

// name prints a distinguished name from its encoding, since pkix.Name keeps
// only the last of several common names.
func name(der []byte) string {
	var rdns pkix.RDNSequence
	if _, err := asn1.Unmarshal(der, &rdns); err != nil {
		return abridged(der)
	}
	if len(rdns) == 0 {
		return "(empty)"
	}
	return rdns.String()
}

func date(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format("2006-01-02 15:04:05 UTC")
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

// revocationReason names a CRLReason (RFC 5280, 5.3.1).
func revocationReason(code int) string {
	names := []string{"unspecified", "keyCompromise", "cACompromise", "affiliationChanged", "superseded",
		"cessationOfOperation", "certificateHold", "reason 7", "removeFromCRL", "privilegeWithdrawn", "aACompromise"}
	if code < 0 || code >= len(names) {
		return "reason " + strconv.Itoa(code)
	}
	return names[code]
}

func generalName(n asn1.RawValue) (label, value string) {
	if n.Class == asn1.ClassContextSpecific {
		switch n.Tag {
		case 1:
			return "Email address", string(n.Bytes)
		case 2:
			return "DNS name", string(n.Bytes)
		case 4:
			return "Directory name", name(n.Bytes)
		case 6:
			return "URI", string(n.Bytes)
		case 7:
			return "IP address", net.IP(n.Bytes).String()
		}
	}
	return "Other name", string(n.Bytes)
}
