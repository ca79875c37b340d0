package review

import (
	"cmp"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"strconv"
	"time"

	"golang.org/x/crypto/cryptobyte"
	cbasn1 "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/quorate/quorate/internal/pki/dn"
	"github.com/quorate/quorate/internal/pki/tbs"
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

func certificate(body []byte) (Content, bool) {
	cert, err := tbs.Certificate(body)
	if err != nil {
		return Content{}, false
	}
	// crypto/x509 skips the extensions of a certificate that claims an older
	// version, but OpenSSL obeys them. So read them all the same.
	version := cert.Version
	if version != 3 {
		if cert, err = tbs.Certificate(asVersion3(body)); err != nil {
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
	if !cert.BasicConstraintsValid {
		c.add("Authority", "no")
	}
	c.addExtensions(cert.Extensions)
	switch {
	case cert.IsCA:
		c.warn("This certificate makes its subject a certificate authority.")
	case version != 3 || cert.KeyUsage&x509.KeyUsageCertSign != 0:
		c.warn("Some software takes this for the certificate of an authority: it is of version 1 or 2, or permits keyCertSign.")
	}
	return c, true
}

// asVersion3 returns a TBSCertificate, which has parsed, with its version set to 3.
func asVersion3(certificate []byte) []byte {
	input, versionTag := cryptobyte.String(certificate), cbasn1.Tag(0).Constructed().ContextSpecific()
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

func revocationList(body []byte) (Content, bool) {
	crl, err := tbs.CRL(body)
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
	c.addExtensions(crl.Extensions, "cRLNumber")
	entries := crl.RevokedCertificateEntries
	c.add("Revoked certificates", strconv.Itoa(len(entries)))
	for _, e := range entries[:min(len(entries), maxRevoked)] {
		c.Lines = append(c.Lines, Text(fmt.Sprintf("%X  %s  %s", e.SerialNumber, date(e.RevocationTime), revocationReason(e.ReasonCode))))
		// A certificateIssuer, for one, changes whose certificates the entries revoke.
		for _, x := range e.Extensions[:min(len(e.Extensions), maxRevoked)] {
			if x.Id.String() != "2.5.29.21" {
				c.Lines = append(c.Lines, Text("  with extension "+otherExtension(x)))
			}
		}
	}
	if len(entries) > maxRevoked {
		c.warn("Only the first %d of %d revoked certificates are shown.", maxRevoked, len(entries))
	}
	return c, true
}

func signingRequest(info []byte) (Content, bool) {
	csr, err := tbs.CSR(info)
	if err != nil {
		return Content{}, false
	}
	c := Content{Kind: KindCSR}
	c.add("Subject", name(csr.RawSubject))
	c.addKey(csr.PublicKeyAlgorithm, csr.RawSubjectPublicKeyInfo)
	c.addExtensions(csr.Extensions)
	return c, true
}

func (c *Content) addKey(algorithm x509.PublicKeyAlgorithm, spki []byte) {
	label := "unknown algorithm"
	if algorithm != x509.UnknownPublicKeyAlgorithm {
		label = algorithm.String()
	}
	c.add("Public key", label)
	c.add("Public key SHA-256", fmt.Sprintf("%x", sha256.Sum256(spki)))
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
	return cmp.Or(dn.Format(der), "(empty)")
}

func date(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format("2006-01-02 15:04:05 UTC")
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
