package kind

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"io"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func element(tag int, contents ...[]byte) []byte {
	return must(asn1.Marshal(asn1.RawValue{Tag: tag, IsCompound: true, Bytes: slices.Concat(contents...)}))
}

func contentsOf(der []byte) []byte {
	var v asn1.RawValue
	must(asn1.Unmarshal(der, &v))
	return v.Bytes
}

func encode(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) }

// samples are made by the standard library, where it can.
func samples(revoked int) map[Kind][]byte {
	key, now := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), time.Now()
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "Root"}, NotAfter: now, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCRLSign}
	cert := must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))))
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: now, NextUpdate: now}
	for i := range revoked {
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, x509.RevocationListEntry{SerialNumber: big.NewInt(int64(i)), RevocationTime: now})
	}
	digest := element(asn1.TagSequence, must(asn1.Marshal(asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 4})), element(asn1.TagSet, must(asn1.Marshal(make([]byte, 64)))))
	return map[Kind][]byte{
		Certificate: cert.RawTBSCertificate,
		CRL:         must(x509.ParseRevocationList(must(x509.CreateRevocationList(rand.Reader, list, cert, key)))).RawTBSRevocationList,
		CSR:         must(x509.ParseCertificateRequest(must(x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), key)))).RawTBSCertificateRequest,
		CMS:         element(asn1.TagSet, digest),
		JWS:         []byte(encode(`{"alg":"ML-DSA-65"}`) + "." + encode(strings.Repeat("payload", revoked))),
		Other:       []byte(strings.Repeat("Release 1.0\n", revoked)),
	}
}

func expect(t *testing.T, name string, r request.Request, message []byte, want Kind) {
	t.Helper()
	r.Size = int64(len(message))
	got, again, err := Of(&r, bytes.NewReader(message))
	if err != nil || got != want || !bytes.Equal(must(io.ReadAll(again)), message) {
		t.Errorf("%s: got %s (%v), want %s and the whole message", name, got, err, want)
	}
}

func TestEachKindAndHowItIsSigned(t *testing.T) {
	for _, revoked := range []int{0, 1000} {
		for kind, message := range samples(revoked) {
			expect(t, "plain", request.Request{}, message, kind)
			expect(t, "under a context", request.Request{Context: "firmware"}, message, Other)
			expect(t, "external μ", request.Request{External: true}, message, Unknown)
			want := map[bool]Kind{true: Other, false: Unknown}[kind == Other]
			expect(t, "pre-hashed", request.Request{PreHash: must(mldsa.PreHashByName("SHA-512"))}, message, want)
		}
	}
}

func TestDisguisesAreUnknown(t *testing.T) {
	all := samples(1)
	cert, crl, jws := contentsOf(all[Certificate]), contentsOf(all[CRL]), string(all[JWS])
	length := []byte{byte(len(cert) >> 8), byte(len(cert))}
	for name, message := range map[string][]byte{
		"trailing byte":             append(all[Certificate], 0),
		"CRL, then a certificate":   slices.Concat(all[CRL], all[Certificate]),
		"CRL around a certificate":  element(asn1.TagSequence, crl, cert),
		"certificate around a CRL":  element(asn1.TagSequence, cert, crl),
		"indefinite length":         slices.Concat([]byte{0x30, 0x80}, cert, []byte{0, 0}),
		"padded length":             slices.Concat([]byte{0x30, 0x8a}, make([]byte, 8), length, cert),
		"long tag":                  slices.Concat([]byte{0x3f, 0x80, 0x10, 0x82}, length, cert),
		"long tag past the head":    slices.Concat([]byte{0x3f}, bytes.Repeat([]byte{0x80}, headSize), []byte{0x10, 0x82}, length, cert),
		"primitive tag":             slices.Concat([]byte{0x10, 0x82}, length, cert),
		"certificate as a SET":      element(asn1.TagSet, cert),
		"other structure":           element(asn1.TagSequence, must(asn1.Marshal(asn1.ObjectIdentifier{1, 2}))),
		"too long to read":          element(asn1.TagSequence, cert, make([]byte, MaxSize)),
		"JWS with an archive":       []byte(jws + strings.Repeat("A", headSize) + "PK\x03\x04"),
		"JWS, payload not encoded":  []byte(encode(`{"alg":"ML-DSA-65","b64":false}`) + ".text"),
		"JWS after junk":            []byte(strings.Repeat("\x00", headSize) + jws),
		"JWS with a line break":     []byte(jws[:2] + "\n" + jws[2:]),
		"JWS with a BOM":            []byte(encode("\ufeff { \"alg\":\"ML-DSA-65\"}") + ".AA"),
		"JWS after a padded space":  []byte("IA==" + jws),
		"JWS with a third part":     []byte(jws + ".AA"),
		"JWS with a lenient header": []byte(encode(`{"alg":"ML-DSA-65",}`) + ".AA"),
	} {
		expect(t, name, request.Request{}, message, Unknown)
	}
}

func TestOrdinaryFilesAreOther(t *testing.T) {
	for _, text := range []string{
		"", "0", "1.0.2\n", "0123456789abcdef" + strings.Repeat("0", 48) + "  release.tar.gz\n", `{"name": "a.b"}`, "=====\nNotes.\n",
		"\x1f\x8b\x08\x00.", "\x7fELF\x02.", "PK\x03\x04.", strings.Repeat("\x00", 2*headSize) + "firmware 1.0", "0\x84\xff\xff\xff\xff",
	} {
		expect(t, text[:min(len(text), 20)], request.Request{}, []byte(text), Other)
	}
}

// What crypto/x509 takes for a certificate is never given a milder name.
func FuzzJudge(f *testing.F) {
	for _, message := range samples(1) {
		f.Add(message)
	}
	algorithm := element(asn1.TagSequence, must(asn1.Marshal(asn1.ObjectIdentifier{1, 3, 101, 112})))
	f.Fuzz(func(t *testing.T, message []byte) {
		size := int64(len(message))
		kind := judge(message, size)
		if kind != Other && judge(message[:size/2], size) == Other {
			t.Errorf("the start of a message of kind %s passes for other", kind)
		}
		cert, err := x509.ParseCertificate(element(asn1.TagSequence, message, algorithm, []byte{asn1.TagBitString, 1, 0}))
		if err == nil && bytes.Equal(cert.RawTBSCertificate, message) && kind != Certificate && kind != Unknown {
			t.Errorf("a certificate passes for %s", kind)
		}
	})
}
