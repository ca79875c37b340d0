package review

import (
	"bytes"
	"crypto"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"errors"
	"io"
	"math/big"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/pki/cms"
)

// These tests are of a client that wants an approver to overlook something.

func shows(t *testing.T, c Content, wants ...string) {
	t.Helper()
	out := printed(t, Sheet{Content: &c})
	for _, want := range wants {
		if !strings.Contains(out, want) {
			t.Errorf("%q is not shown in\n%.3000s", want, out)
		}
	}
}

func TestOldVersionHidesNoExtensions(t *testing.T) {
	const version3 = "\xa0\x03\x02\x01\x02"
	var body asn1.RawValue
	if _, err := asn1.Unmarshal(testCertificate(t).RawTBSCertificate, &body); err != nil {
		t.Fatal(err)
	}
	for _, version := range []string{"", "\xa0\x03\x02\x01\x01"} {
		tbs, err := asn1.Marshal(asn1.RawValue{Tag: asn1.TagSequence, IsCompound: true, Bytes: append([]byte(version), body.Bytes[len(version3):]...)})
		if err != nil {
			t.Fatal(err)
		}
		shows(t, describe(tbs), "a.example", "makes its subject a certificate authority")
	}
}

func describeTemplate(t *testing.T, template *x509.Certificate) Content {
	t.Helper()
	template.SerialNumber = big.NewInt(1)
	der, err := x509.CreateCertificate(rand.Reader, template, template, testKey.Public(), testKey)
	if err != nil {
		t.Fatal(err)
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		t.Fatal(err)
	}
	return describe(cert.RawTBSCertificate)
}

func TestPartsThatTheParserDropsAreShown(t *testing.T) {
	// Permitted: the DNS name "a", and every directory name.
	constraints := []byte("\x30\x0d\xa0\x0b\x30\x03\x82\x01a\x30\x04\xa4\x02\x30\x00")
	shows(t, describeTemplate(t, &x509.Certificate{ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 30}, Value: constraints}}}),
		"Permitted DNS name  a", "Permitted subject   (empty)")
	// A policy with a pointer to its statement.
	policies := []byte("\x30\x19\x30\x17\x06\x01\x2a\x30\x12\x30\x10\x06\x08\x2b\x06\x01\x05\x05\x07\x02\x01\x16\x04here")
	shows(t, describeTemplate(t, &x509.Certificate{ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 32}, Value: policies}}}),
		`certificatePolicies {{1.2 {{cps "here"}}}}`)

	plain := describeTemplate(t, &x509.Certificate{
		PermittedDNSDomains: []string{"a.example", ""}, KeyUsage: x509.KeyUsageCertSign, BasicConstraintsValid: true,
		CRLDistributionPoints: []string{"http://a.example/crl"}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	})
	shows(t, plain, "Permitted DNS name  (empty)", "permits keyCertSign")
	if out := printed(t, Sheet{Content: &plain}); strings.Contains(out, "Other") {
		t.Errorf("an extension is shown twice in\n%s", out)
	}

	der, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: big.NewInt(1), RevokedCertificateEntries: []x509.RevocationListEntry{{
			SerialNumber: big.NewInt(1), RevocationTime: testDate,
			ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 29}, Value: []byte{0x30, 0}}},
		}},
	}, testCertificate(t), testKey)
	if err != nil {
		t.Fatal(err)
	}
	crl, err := x509.ParseRevocationList(der)
	if err != nil {
		t.Fatal(err)
	}
	shows(t, describe(crl.RawTBSRevocationList), "with extension certificateIssuer {}")
}

func TestFieldsAreBounded(t *testing.T) {
	c := describeTemplate(t, &x509.Certificate{DNSNames: strings.Fields(strings.Repeat("a.example ", 2*maxFields))})
	if len(c.Fields) != maxFields || len(c.Warnings) != 1 || c.Warnings[0] != cutWarning {
		t.Errorf("%d fields, and the warnings %q", len(c.Fields), c.Warnings)
	}
}

// A line that the terminal breaks would go on at the margin, like a field of ours.
func TestNothingReachesTheMarginOfATerminal(t *testing.T) {
	for pad, columns := range map[string]int{" ": 1, "x": 1, "日": 2} {
		forgery := Text(strings.Repeat(pad, 60) + "  SHA-256               00" + strings.Repeat(pad, 60))
		out := printed(t, Sheet{
			Reason: forgery, Name: forgery, Context: forgery, Obstacle: forgery, Progress: &Progress{Denied: []Note{{1, forgery}}},
			Content: &Content{Fields: []Field{{"Other critical extension", forgery}}, Lines: []Text{forgery}},
		})
		for line := range strings.Lines(out) {
			if n := len([]rune(line)) - 1 + (columns-1)*strings.Count(line, pad); n > 80 || strings.HasPrefix(line, "  SHA-256") {
				t.Errorf("%d columns: %q", n, line)
			}
		}
		if pad != " " && strings.Count(out, pad) < 7*120 {
			t.Errorf("text is lost in\n%s", out)
		}
	}
}

// A recorder keeps what it is asked to sign.
type recorder struct {
	*mldsa.PrivateKey
	message []byte
}

func (r *recorder) Sign(random io.Reader, message []byte, opts crypto.SignerOpts) ([]byte, error) {
	r.message = bytes.Clone(message)
	return r.PrivateKey.Sign(random, message, opts)
}

func TestEnclosedContent(t *testing.T) {
	key, err := mldsa.GenerateKey(mldsa.MLDSA65())
	if err != nil {
		t.Fatal(err)
	}
	r := &recorder{PrivateKey: key}
	if _, err := (&cms.Signer{Key: r, KeyID: []byte{1}}).Sign(strings.NewReader("release"), testDate); err != nil {
		t.Fatal(err)
	}
	shows(t, describe(r.message), "Content type        data", "Digest algorithm    SHA-512", "Signature algorithm ML-DSA-65", "--content")

	for _, message := range [][]byte{r.message, []byte("e30." + base64.RawURLEncoding.EncodeToString([]byte("release")))} {
		c := describe(message)
		if err := c.CheckEnclosed(strings.NewReader("Release")); !errors.Is(err, ErrOtherContent) {
			t.Errorf("%s, with other content: %v", c.Kind, err)
		}
		if err := c.CheckEnclosed(strings.NewReader("release")); err != nil || len(c.Warnings) > 0 {
			t.Errorf("%s: %v, with the warnings %q", c.Kind, err, c.Warnings)
		}
		shows(t, c, "the same as your copy")
	}
	if err := new(describe([]byte("release"))).CheckEnclosed(strings.NewReader("release")); !errors.Is(err, ErrNoEnvelope) {
		t.Errorf("plain text: %v", err)
	}
}
