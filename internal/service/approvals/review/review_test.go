package review

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"math/big"
	"net"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"
)

func TestHiddenCharactersAreMarked(t *testing.T) {
	for text, want := range map[Text]string{
		"plain é 日本 שלום":                  "plain é 日本 שלום",
		"exe.\u202Efdp":                    "exe.⟦U+202E⟧fdp",
		"a\u2066b\u2069\u200B\u00A0":       "a⟦U+2066⟧b⟦U+2069⟧⟦U+200B⟧⟦U+00A0⟧",
		"\x1b[2J\r\n\t":                    "⟦U+001B⟧[2J⟦U+000D⟧⟦U+000A⟧⟦U+0009⟧",
		"\u3164\u2800\uFE0F\U000E0041":     "⟦U+3164⟧⟦U+2800⟧⟦U+FE0F⟧⟦U+E0041⟧",
		"\xff\xc3":                         "⟦0xFF⟧⟦0xC3⟧",
		"⟦U+202E⟧":                         "⟦U+27E6⟧U+202E⟦U+27E7⟧",
		"e\u0301\u0301\u0301\u0301e\u0301": "e\u0301\u0301\u0301⟦U+0301⟧e\u0301",
	} {
		if got := text.String(); got != want {
			t.Errorf("%q is shown as %q, want %q", string(text), got, want)
		}
	}
	for r := range unicode.MaxRune {
		if unicode.In(r, unicode.Bidi_Control, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp) && !hidden(r) {
			t.Errorf("%U is not marked", r)
		}
	}
}

// describe writes message in small pieces, as a stream would.
func describe(message []byte) Content {
	var c Capture
	for piece := range slices.Chunk(message, 1000) {
		_, _ = c.Write(piece)
	}
	return c.Content()
}

func printed(t testing.TB, s Sheet) string {
	t.Helper()
	var b strings.Builder
	if err := s.Print(&b, time.Now()); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

var (
	testKey  = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	testDate = time.Date(2031, 2, 3, 4, 5, 6, 0, time.UTC)
)

func testCertificate(t testing.TB) *x509.Certificate {
	t.Helper()
	commonName := asn1.ObjectIdentifier{2, 5, 4, 3}
	template := &x509.Certificate{
		SerialNumber: big.NewInt(0xC0FFEE),
		Subject: pkix.Name{ExtraNames: []pkix.AttributeTypeAndValue{
			{Type: commonName, Value: "first"}, {Type: commonName, Value: "second\u202E"},
		}},
		NotBefore: testDate, NotAfter: testDate.AddDate(1, 0, 0),
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true,
		KeyUsage:    x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageCodeSigning},
		DNSNames:    []string{"a.example"}, IPAddresses: []net.IP{{192, 0, 2, 1}},
		ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 2, 3}, Critical: true, Value: []byte{5, 0}}},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, testKey.Public(), testKey)
	if err != nil {
		t.Fatal(err)
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		t.Fatal(err)
	}
	return cert
}

func testCRL(t testing.TB, entries int) []byte {
	t.Helper()
	template := &x509.RevocationList{Number: big.NewInt(7), ThisUpdate: testDate, NextUpdate: testDate.AddDate(0, 1, 0)}
	for i := range entries {
		template.RevokedCertificateEntries = append(template.RevokedCertificateEntries,
			x509.RevocationListEntry{SerialNumber: big.NewInt(int64(0xAB00 + i)), RevocationTime: testDate, ReasonCode: 1})
	}
	der, err := x509.CreateRevocationList(rand.Reader, template, testCertificate(t), testKey)
	if err != nil {
		t.Fatal(err)
	}
	crl, err := x509.ParseRevocationList(der)
	if err != nil {
		t.Fatal(err)
	}
	return crl.RawTBSRevocationList
}

func testCSR(t testing.TB) []byte {
	t.Helper()
	der, err := x509.CreateCertificateRequest(rand.Reader,
		&x509.CertificateRequest{Subject: pkix.Name{CommonName: "Issuing CA"}, DNSNames: []string{"b.example"}}, testKey)
	if err != nil {
		t.Fatal(err)
	}
	csr, err := x509.ParseCertificateRequest(der)
	if err != nil {
		t.Fatal(err)
	}
	return csr.RawTBSCertificateRequest
}

type sample struct {
	name    string
	message []byte
	kind    Kind
	shows   []string
}

func samples(t testing.TB) []sample {
	tbs := testCertificate(t).RawTBSCertificate
	encode := func(s string) string { return base64.RawURLEncoding.EncodeToString([]byte(s)) }
	attributes := []byte("\x31\x13\x30\x11\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x09\x04\x31\x04\x04\x02\xbe\xef")
	return []sample{
		{"empty", nil, KindEmpty, nil},
		{"text", []byte("one\r\ntwo"), KindText, []string{"| one⟦U+000D⟧\n", "| two\n"}},
		{"UTF-16", []byte("\xff\xfeh\x00i\x00"), KindText, []string{"| hi\n"}},
		{"long text", []byte("a" + strings.Repeat("é", MaxText)), KindText, []string{"+ éé", "also covers the other 65537"}},
		{"binary", []byte("\x7fELF\x00"), KindBinary, []string{"7f 45 4c 46", "not text"}},
		{"certificate", tbs, KindCertificate, []string{
			"CN=second⟦U+202E⟧,CN=first", "C0FFEE", "2032-02-03 04:05:06 UTC", "Ed25519", "yes, path length at most 0",
			"keyCertSign, cRLSign", "codeSigning", "a.example", "192.0.2.1", "1.2.3 0500", "makes its subject a certificate authority",
		}},
		{"certificate and more", append(bytes.Clone(tbs), 0), KindBinary, nil},
		{"unknown structure", []byte("\x30\x03\x02\x01\x00"), KindBinary, []string{"ASN.1 structure"}},
		{"CRL", testCRL(t, 5000), KindCRL, []string{"CRL number", "AB00  2031-02-03 04:05:06 UTC  keyCompromise", "first 200 of 5000"}},
		{"CSR", testCSR(t), KindCSR, []string{"CN=Issuing CA", "b.example"}},
		{"CMS", attributes, KindCMS, []string{"Content digest", "beef"}},
		{"JWS after a space", []byte(encode(` {"alg":"ML-DSA-65"}`) + "." + encode("pay")), KindJWS, []string{"| pay"}},
		{"long JWS", []byte(encode(`{}`) + "." + encode(strings.Repeat("pay\n", MaxText))), KindJWS, []string{"| pay", "Payload SHA-256", "also covers"}},
		{"JWS that is not encoded", []byte(encode(`{"b\u00364":false}`) + "." + encode("pay")), KindText, nil},
		{"JWS", []byte(encode(`{"alg":"ML-DSA-65"}`) + "." + encode(`{"admin":true}`)), KindJWS, []string{`"alg"`, `| {"admin":true}`}},
	}
}

func TestContent(t *testing.T) {
	for _, s := range samples(t) {
		t.Run(s.name, func(t *testing.T) {
			content := describe(s.message)
			if content.Kind != s.kind {
				t.Errorf("recognised as %s, want %s", content.Kind, s.kind)
			}
			out := printed(t, Sheet{Content: &content})
			for _, want := range s.shows {
				if !strings.Contains(out, want) {
					t.Errorf("%q is not shown in\n%.2000s", want, out)
				}
			}
		})
	}
}

func TestAPartIsNotCalledTheFile(t *testing.T) {
	labels := map[Kind]string{KindCMS: " of attributes", KindJWS: " of JWS input", KindCertificate: " of the body", KindCRL: " of the body", KindCSR: " of the body"}
	for _, s := range samples(t) {
		sheet := Sheet{SHA256: "ab"}
		sheet.Describe(describe(s.message))
		if out, want := printed(t, sheet), "\n  Size"+labels[s.kind]+"  "; !strings.Contains(out, want) || (sheet.Summary != nil) != (labels[s.kind] != "") {
			t.Errorf("%s has the summary %v, and should have %q in\n%.500s", s.name, sheet.Summary, want, out)
		}
	}
}

func TestLogonNameIsShown(t *testing.T) {
	var c Content
	otherName := []byte("\x30\x0d\xa0\x0b\x06\x00\xa0\x07\x0c\x05admin")
	c.addExtensions([]pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 17}, Value: otherName}})
	if len(c.Fields) != 1 || !strings.Contains(string(c.Fields[0].Value), `"admin"`) {
		t.Errorf("fields are %v", c.Fields)
	}
}

// FuzzSheet requires that no message or string puts a control character on the
// terminal, or starts a line of its own.
func FuzzSheet(f *testing.F) {
	for _, s := range samples(f) {
		f.Add(s.message[:min(len(s.message), 4096)], "x\nRequest 00\x1b[A\u202E")
	}
	f.Fuzz(func(t *testing.T, message []byte, s string) {
		content, text := describe(message), Text(s)
		out := printed(t, Sheet{
			Client: text, Reason: text, Context: text, Obstacle: text, Content: &content,
			Progress: &Progress{Denied: []Note{{1, text}}, SetAside: []Note{{2, text}}},
		})
		unsafe := func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }
		if !utf8.ValidString(out) || strings.ContainsFunc(out, unsafe) {
			t.Fatalf("unsafe output %q", out)
		}
		if strings.Count(out, "\n") != strings.Count(out, "\n  ")+1 {
			t.Fatalf("a line is not indented in %q", out)
		}
	})
}
