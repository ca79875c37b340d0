package ca

import (
	"bytes"
	"crypto"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/openssltest"
)

func TestParseSerial(t *testing.T) {
	for text, want := range map[string]string{
		"0aff": "0AFF", "serial=0AFF": "0AFF", "0xAFF": "0AFF", "00:0a:ff": "0AFF", "1001": "1001",
		"\u200e7b 01 c4 9e 22\r\n": "7B01C49E22", "7b\u00a001\u00a0c4\u00a09e": "7B01C49E", "7b-01-c4-9e": "7B01C49E",
		"  Serial Number: 513 (0x201)": "0201", "Serial number: 7b01": "7B01", "SerialNumber : 7B01": "7B01",
		"serial=1234567890": "1234567890", "0x1234567890": "1234567890", "0123456789": "0123456789", "12:34:56:78:90": "1234567890",
		"": "", "0": "", "-1": "", "xyz": "", strings.Repeat("f", 40): "", "1001 1002": "", "0A 0B": "", "10-20": "", "1:2:3": "",
		"514 (0x201)": "", "1700000000": "", "Serial Number: 311917436553120914377105218420012345678": "", "1.2E+15": "",
	} {
		if s, err := ParseSerial(text); s.String() != want || (err == nil) != (want != "") {
			t.Errorf("%q: got %s, %v", text, s, err)
		}
	}
}

const index = "V\t400101000000Z\t\t20\tunknown\t/CN=a\n" +
	"R\t20600101000000Z\t240229120000Z,keyTime,20240201000000Z\t21\tunknown\t/CN=#b\n" +
	"E 240101000000Z 22 unknown /CN=c\n" +
	"R 400101000000Z 991231000000Z 1234567890 unknown /CN=d\n"

func TestListsOfSerials(t *testing.T) {
	usual := Revocation{Reason: 4, At: time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC)}
	for text, want := range map[string]string{
		index: "21 key-compromise 2024-02-29; 1234567890 superseded 1999-12-31; ",
		"# old\n    Serial Number:\n        7b:01:c4\n\n0b # lost":                "7B01C4 superseded 2030-01-02; 0B superseded 2030-01-02; ",
		"0a\nR\t400101000000Z\t240229120000Z,certificateHold\t21\tunknown\t/CN=b": "line 2: certificateHold is not final",
		"R\t400101000000Z\t\t21\tunknown\t/CN=b":                                  "no valid date",
	} {
		all, err := parseSerials(text, usual)
		got := ""
		for _, r := range all {
			got += fmt.Sprintf("%s %s %s; ", r.Serial, r.Reason, r.At.Format(time.DateOnly))
		}
		if err == nil && got != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
	}
}

func encode[T any](t testing.TB, v T) asn1.RawValue {
	der, err := asn1.Marshal(v)
	must(t, err)
	return asn1.RawValue{FullBytes: der}
}

// rawCSR signs a request of the kind that crypto/x509 would not make.
func rawCSR(t testing.TB, key *rsa.PrivateKey, common string, attributes ...csrAttribute) []byte {
	spki, err := x509.MarshalPKIXPublicKey(key.Public())
	must(t, err)
	var s csrSyntax
	s.Info.Subject = encode(t, pkix.RDNSequence{{{Type: []int{2, 5, 4, 3}, Value: asn1.RawValue{Tag: asn1.TagPrintableString, Bytes: []byte(common)}}}})
	s.Info.Key, s.Info.Attributes, s.Algorithm.Algorithm = asn1.RawValue{FullBytes: spki}, attributes, []int{1, 2, 840, 113549, 1, 1, 11}
	sum := sha256.Sum256(encode(t, s.Info).FullBytes)
	s.Signature.Bytes, err = key.Sign(rand.Reader, sum[:], crypto.SHA256)
	must(t, err)
	return encode(t, s).FullBytes
}

func namesAttribute(t testing.TB, oid asn1.ObjectIdentifier, hosts ...string) csrAttribute {
	var names []asn1.RawValue
	for _, host := range hosts {
		names = append(names, asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: 2, Bytes: []byte(host)})
	}
	return csrAttribute{oid, []asn1.RawValue{encode(t, []pkix.Extension{{Id: oidSubjectAltName, Value: encode(t, names).FullBytes}})}}
}

func TestCSRsFromOtherTools(t *testing.T) {
	root, dir := newRoot(t, mldsa.MLDSA44()), t.TempDir()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	must(t, err)
	writePEM(t, dir, "key.pem", "RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(key))
	openssl := func(args string) []byte {
		openssltest.Run(t, dir, strings.Fields("req -new -outform DER -out csr -subj /CN=a.example "+args)...)
		der, err := os.ReadFile(filepath.Join(dir, "csr"))
		must(t, err)
		return der
	}
	const pss = "-key key.pem -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:"
	standard, microsoft := []int{1, 2, 840, 113549, 1, 9, 14}, []int{1, 3, 6, 1, 4, 1, 311, 2, 1, 14}
	osVersion := csrAttribute{[]int{1, 3, 6, 1, 4, 1, 311, 13, 2, 3}, []asn1.RawValue{encode(t, "10.0")}}
	for name, c := range map[string]struct {
		der         []byte
		names, says string // no names for a refusal
	}{
		"Microsoft's attribute": {rawCSR(t, key, "a", osVersion, namesAttribute(t, microsoft, "b.example", "c.example")), "b.example c.example", "attribute msOSVersion"},
		"both attributes":       {rawCSR(t, key, "a", namesAttribute(t, standard, "b.example"), namesAttribute(t, microsoft, "b.example", "c.example")), "b.example c.example", ""},
		"no attributes":         {rawCSR(t, key, "a.example"), "a.example", "common name"},
		"underscore":            {rawCSR(t, key, "a_1.example"), "a_1.example", "encoded anew"},
		"IP as DNS":             {rawCSR(t, key, "a", namesAttribute(t, standard, "2001:db8::1")), "2001:db8::1", "made an IP address"},
		"mistyped IP":           {rawCSR(t, key, "a", namesAttribute(t, standard, "192.0.2.07")), "", "not a host name or an IP address"},
		"SHA-1":                 {openssl("-key key.pem -sha1"), "a.example", "SHA-1"},
		"MD5":                   {openssl("-key key.pem -md5"), "", "weak"},
		"PSS, longest salt":     {openssl(pss + "max"), "a.example", ""},
		"PSS, no salt":          {openssl(pss + "0 -sha384"), "a.example", ""},
		"PSS, by default":       {openssl(pss + "20 -sha1"), "a.example", "SHA-1"},
		"PSS key":               {openssl("-newkey rsa-pss -noenc -keyout pss.pem"), "", "for PSS only"},
		"email":                 {openssl("-key key.pem -subj /CN=a.example/emailAddress=a@example.com"), "a.example a@example.com", "RFC 5280"},
		"UPN":                   {openssl("-key key.pem -addext subjectAltName=DNS:b.example,otherName:msUPN;UTF8:b@example.com"), "b.example", `UPN [0]{"b@example.com"}`},
		"critical extension":    {openssl("-key key.pem -addext 1.2.3=critical,DER:0500"), "a.example", "extension 1.2.3 (critical)"},
	} {
		csr, err := ParseCSR(c.der)
		must(t, err)
		d, err := DraftFromCSR(root.Record.Key, root.cert, csr, Order{Kind: Server, Days: 1}, time.Now())
		if err != nil {
			if c.names != "" || !strings.Contains(err.Error(), c.says) {
				t.Errorf("%s: %v", name, err)
			}
			continue
		}
		if got := strings.Join(Names(d.Certificate), " "); got != c.names || !strings.Contains(strings.Join(d.Notes, "\n"), c.says) {
			t.Errorf("%s: got %q, with %q", name, got, d.Notes)
		}
		csr.signed[len(csr.signed)/2] ^= 1
		if _, err := csr.checkSignature(); err == nil {
			t.Errorf("%s: it passes when altered", name)
		}
	}
}

func TestBundles(t *testing.T) {
	root, dir := newRoot(t, mldsa.MLDSA44()), t.TempDir()
	leaf := root.issue(t, newCSR(t, named("host.example"), nil), Server)
	writePEM(t, dir, "chain.pem", "CERTIFICATE", root.cert.Raw, leaf.Raw)
	writePEM(t, dir, "twice.pem", "CERTIFICATE", root.cert.Raw, leaf.Raw, root.cert.Raw)
	openssl := func(args string) []byte {
		openssltest.Run(t, dir, strings.Fields(args+" -out out")...)
		data, err := os.ReadFile(filepath.Join(dir, "out"))
		must(t, err)
		return data
	}
	p7b := openssl("crl2pkcs7 -nocrl -certfile chain.pem -outform DER")
	both := slices.Concat(root.cert.Raw, leaf.Raw)
	for name, data := range map[string][]byte{
		"PKCS #7 in PEM": openssl("crl2pkcs7 -nocrl -certfile twice.pem"),
		"PKCS #7 in DER": p7b,
		"from Windows":   pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: p7b}),
		"in BER":         indefinite(both),
		"joined DER":     both,
		"trusted":        slices.Concat(openssl("x509 -in chain.pem -addtrust serverAuth"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: leaf.Raw})),
	} {
		all, err := ParseCertificates(data)
		if leaves := Leaves(all); err != nil || len(all) != 2 || len(leaves) != 1 || !leaves[0].Equal(leaf) {
			t.Errorf("%s: %d certificates, %d leaves, %v", name, len(all), len(leaves), err)
		}
	}
	for want, data := range map[string][]byte{
		"PKCS #12":       openssl("pkcs12 -export -nokeys -in chain.pem -passout pass:x"),
		"no certificate": indefinite(nil),
		"whole DER":      both[:len(both)-1],
		"whole":          bytes.Repeat([]byte{0x30, 0x80}, 100_000),
	} {
		if _, err := ParseCertificates(data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func indefinite(certificates []byte) []byte {
	const pkcs7 = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07"
	return slices.Concat([]byte("\x30\x80"+pkcs7+"\x02\xa0\x80\x30\x80\x02\x01\x01\x31\x00\x30\x80"+pkcs7+"\x01\x00\x00\xa0\x80"),
		certificates, []byte("\x00\x00\x31\x00\x00\x00\x00\x00\x00\x00"))
}

func FuzzInputs(f *testing.F) {
	root := newRoot(f, mldsa.MLDSA44())
	csr, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{DNSNames: []string{"a.example"}}, root.key)
	must(f, err)
	for _, seed := range [][]byte{csr, indefinite(root.cert.Raw), []byte(index), []byte("serial=0a:ff"), []byte("ip:10.0.0.0/255.0.0.0")} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if csr, err := ParseCSR(data); err == nil {
			_, _, _ = csr.take(Order{})
		}
		if all, err := ParseCertificates(data); err == nil && len(all) == 0 {
			t.Error("no certificate, and no error")
		}
		text := []string{string(data)}
		_, _ = DraftRoot(root.Record.Key, Order{Subject: "CN=a", Days: 1, Permit: text}, time.Now())
		all, _ := parseSerials(text[0], Revocation{})
		for _, r := range all {
			if again, err := ParseSerial("0x" + r.Serial.String()); err != nil || again != r.Serial {
				t.Errorf("%q does not survive printing", data)
			}
		}
	})
}
