package cms

import (
	"bytes"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/sha512"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	cbasn1 "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/quorate/quorate/internal/dev/openssltest"
	"github.com/quorate/quorate/internal/dev/vectors"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newSigner(t testing.TB, params mldsa.Parameters) (*mldsa.PrivateKey, *Signer) {
	t.Helper()
	key, err := mldsa.GenerateKey(params)
	must(t, err)
	template := &x509.Certificate{NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), SubjectKeyId: []byte("key id")}
	template.Subject.CommonName = "signer"
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	c, err := x509.ParseCertificate(der)
	must(t, err)
	return key, &Signer{Key: key, Chain: []*x509.Certificate{c}}
}

func verify(der []byte, key *mldsa.PublicKey, content string) error {
	sd, err := Parse(der)
	if err != nil {
		return err
	}
	return sd.Verify(key, strings.NewReader(content))
}

func TestStandardExamples(t *testing.T) {
	files, err := filepath.Glob(filepath.Join(vectors.Path(t, "cms"), "*.pem"))
	if must(t, err); len(files) < 3 {
		t.Fatalf("found %d examples", len(files))
	}
	for _, file := range files {
		name := filepath.Base(file)
		signed, _ := pem.Decode(vectors.Read(t, "cms/"+name))
		public, _ := pem.Decode(vectors.Read(t, "rfc9881/ML-DSA-"+name[len("mldsa"):][:2]+".pub"))
		parsed, err := x509.ParsePKIXPublicKey(public.Bytes)
		must(t, err)
		key := parsed.(*mldsa.PublicKey)
		content := key.Parameters().String() + " signed-data example with signed attributes"
		must(t, verify(signed.Bytes, key, content))
		if err := verify(signed.Bytes, key, content+"!"); !errors.Is(err, ErrContent) {
			t.Errorf("%s with other content: got %v", name, err)
		}
		swapped := bytes.Replace(signed.Bytes, []byte("example"), []byte("EXAMPLE"), 1)
		if err := verify(swapped, key, content); !errors.Is(err, ErrContent) {
			t.Errorf("%s with other content inside: got %v", name, err)
		}
	}
}

func TestWithOpenSSL(t *testing.T) {
	const content = "a release\r\n\x00\xff"
	for params := range signature {
		dir := t.TempDir()
		write := func(name string, data []byte) { must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600)) }
		key, signer := newSigner(t, params)
		private, err := x509.MarshalPKCS8PrivateKey(key)
		must(t, err)
		write("key.der", private)
		write("cert.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signer.Chain[0].Raw}))
		write("file", []byte(content))
		write("other", []byte(content+"!"))

		for _, s := range []*Signer{signer, {Key: key, KeyID: signer.Chain[0].SubjectKeyId}} {
			der, err := s.Sign(strings.NewReader(content), time.Now())
			must(t, err)
			write("ours", der)
			args := strings.Fields("cms -verify -binary -inform DER -in ours -certfile cert.pem -CAfile cert.pem -out out -content")
			openssltest.Run(t, dir, append(args, "file")...)
			if _, err := openssltest.Try(t, dir, append(args, "other")...); err == nil {
				t.Error("OpenSSL accepted other content")
			}
		}

		for _, options := range []string{"-md sha512", "-md sha3-512 -keyid", "-md sha512 -nodetach", "-md sha256"} {
			openssltest.Run(t, dir, strings.Fields("cms -sign -binary -in file -signer cert.pem -inkey key.der -outform DER -out theirs "+options)...)
			der, err := os.ReadFile(filepath.Join(dir, "theirs"))
			must(t, err)
			var want error
			if options == "-md sha256" && params != mldsa.MLDSA44() {
				want = ErrDigest
			}
			if err := verify(der, key.PublicKey(), content); !errors.Is(err, want) {
				t.Errorf("%s, %s: got %v, want %v", params, options, err, want)
			}
		}
	}
}

func TestEachCheck(t *testing.T) {
	key, signer := newSigner(t, mldsa.MLDSA44())
	other, _ := newSigner(t, mldsa.MLDSA44())
	algorithm, digest := signature[mldsa.MLDSA44()].oid, sha512.Sum512([]byte("content"))
	good := signedAttributes(digest[:], algorithm, time.Now()) // type, digest, time, protection
	signedBy := func(key *mldsa.PrivateKey, attributes ...[]byte) []byte {
		message, sent := []byte("content"), []byte(nil)
		if attributes != nil {
			message, sent = setOf(cbasn1.SET, attributes), setOf(tag0, attributes)
		}
		sig, err := key.Sign(nil, message, nil)
		must(t, err)
		return signer.signedData(sent, algorithm, sig)
	}
	otherType := attribute(oidContentType, func(b *builder) { b.AddASN1ObjectIdentifier(asn1.ObjectIdentifier{1, 2, 3}) })
	mismatched := signedAttributes(make([]byte, 64), signature[mldsa.MLDSA87()].oid, time.Now())
	for name, c := range map[string]struct {
		der  []byte
		want error
	}{
		"good":                  {signedBy(key, good...), nil},
		"fewest attributes":     {signedBy(key, good[:2]...), nil},
		"no attributes":         {signedBy(key), nil},
		"no attributes, forged": {signedBy(other), ErrSignature},
		"another key":           {signedBy(other, good...), ErrSignature},
		"another digest":        {signedBy(key, good[0], mismatched[1]), ErrContent},
		"no digest":             {signedBy(key, good[0]), ErrAttributes},
		"two digests":           {signedBy(key, good[0], good[1], mismatched[1]), ErrAttributes},
		"no content type":       {signedBy(key, good[1]), ErrAttributes},
		"another content type":  {signedBy(key, otherType, good[1]), ErrAttributes},
		"another algorithm":     {signedBy(key, good[0], good[1], mismatched[3]), ErrAttributes},
		"trailing byte":         {append(signedBy(key, good...), 0), errMalformed},
	} {
		if err := verify(c.der, key.PublicKey(), "content"); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestAttributesDoNotPassForContent(t *testing.T) {
	key, signer := newSigner(t, mldsa.MLDSA44())
	der, err := signer.Sign(strings.NewReader("content"), time.Now())
	must(t, err)
	sd, err := Parse(der)
	must(t, err)
	s := sd.signers[0]
	stripped := signer.signedData(nil, s.algorithm.oid, s.signature)
	if err := verify(stripped, key.PublicKey(), string(s.attributes)); !errors.Is(err, ErrStripped) {
		t.Errorf("got %v", err)
	}
}

func TestSHAKEOutputLengths(t *testing.T) {
	// FIPS 202's outputs for the empty message end like this at 256 and 512 bits.
	for name, tail := range map[string]string{"SHAKE128": "\xfa\x66\xef\x26", "SHAKE256": "\xb3\xb7\xc4\xbe"} {
		i := slices.IndexFunc(digestAlgorithms, func(d digestAlgorithm) bool { return d.name == name })
		if sum, err := digestAlgorithms[i].sum(strings.NewReader("")); err != nil || !strings.HasSuffix(string(sum), tail) {
			t.Errorf("%s: got %x, %v", name, sum, err)
		}
	}
}

func TestUnfitCertificate(t *testing.T) {
	_, other := newSigner(t, mldsa.MLDSA44())
	for want, change := range map[string]func(*Signer){
		"not for this group's key": func(s *Signer) { s.Chain = other.Chain },
		"valid only from":          func(s *Signer) { s.Chain[0].NotAfter = time.Now().Add(-time.Minute) },
		"key usage":                func(s *Signer) { s.Chain[0].KeyUsage = x509.KeyUsageCertSign },
	} {
		_, signer := newSigner(t, mldsa.MLDSA44())
		change(signer)
		if _, err := signer.Sign(strings.NewReader(""), time.Now()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) { clear(p); return len(p), nil }

// BenchmarkSign shows that memory does not grow with the content.
func BenchmarkSign(b *testing.B) {
	_, signer := newSigner(b, mldsa.MLDSA65())
	b.SetBytes(1 << 30)
	b.ReportAllocs()
	for b.Loop() {
		_, err := signer.Sign(io.LimitReader(zeros{}, 1<<30), time.Now())
		must(b, err)
	}
}

func FuzzVerify(f *testing.F) {
	key, signer := newSigner(f, mldsa.MLDSA44())
	der, err := signer.Sign(strings.NewReader("content"), time.Now())
	must(f, err)
	f.Add(der)
	f.Fuzz(func(t *testing.T, der []byte) {
		if verify(der, key.PublicKey(), "never signed") == nil {
			t.Error("a forgery was accepted")
		}
	})
}
