package mldsa

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/openssltest"
	"github.com/quorate/quorate/internal/dev/vectors"
)

func unPEM(t testing.TB, text []byte) []byte {
	t.Helper()
	block, _ := pem.Decode(text)
	if block == nil {
		t.Fatalf("no PEM in %.80q", text)
	}
	return block.Bytes
}

func tlv(tag byte, parts ...[]byte) []byte {
	b, _ := asn1.Marshal(slices.Concat(parts...))
	b[0] = tag
	return b
}

func pkcs8(p *Params, version byte, body []byte, more ...[]byte) []byte {
	oid, _ := asn1.Marshal(p.OID)
	return tlv(0x30, []byte{2, 1, version}, tlv(0x30, oid), tlv(4, body), slices.Concat(more...))
}

// keyForms returns one key in every encoding that ParsePKCS8 reads.
func keyForms(p *Params) (*PrivateKey, map[string][]byte) {
	seed := [SeedSize]byte{0x04, 0x1e, 3} // which looks like the start of an OCTET STRING
	sk := NewKeyFromSeed(p, &seed)
	expanded, public := sk.appendExpanded(nil, p.expandSeed(&seed)[96:]), sk.Public.Bytes()
	return sk, map[string][]byte{
		"seed":            pkcs8(p, 0, tlv(0x80, seed[:])),
		"expanded":        pkcs8(p, 0, tlv(4, expanded)),
		"both":            pkcs8(p, 0, tlv(0x30, tlv(4, seed[:]), tlv(4, expanded))),
		"bare seed":       pkcs8(p, 0, seed[:]),
		"bare expanded":   pkcs8(p, 0, expanded),
		"wrapped seed":    pkcs8(p, 0, tlv(4, seed[:])),
		"key pair":        pkcs8(p, 0, tlv(4, expanded, public)),
		"with attributes": pkcs8(p, 0, tlv(0x80, seed[:]), tlv(0xa0)),
		"version 2":       pkcs8(p, 1, tlv(0x80, seed[:]), tlv(0x81, []byte{0}, public)),
	}
}

func TestEveryKeyForm(t *testing.T) {
	for _, p := range AllParams() {
		want, forms := keyForms(p)
		for name, b := range forms {
			if sk, err := ParsePKCS8(b); err != nil || want.Public.CheckSecret(sk.Secret) != nil {
				t.Errorf("%s, %s: %v", p, name, err)
			}
			for _, damaged := range [][]byte{nil, b[:len(b)/2], b[:len(b)-1], append(b, 0)} {
				if _, err := ParsePKCS8(damaged); !errors.Is(err, errNotPKCS8) {
					t.Errorf("%s, %s, %d of %d bytes: %v", p, name, len(damaged), len(b), err)
				}
			}
		}
	}
}

func wantRefusal(t *testing.T, name string, b []byte, cause string) {
	t.Helper()
	if _, err := ParsePKCS8(b); err == nil || !strings.Contains(err.Error(), cause) {
		t.Errorf("%s: got %v, want an error about %q", name, err, cause)
	}
}

func TestInconsistentKeys(t *testing.T) {
	p := MLDSA65
	sk, forms := keyForms(p)
	for _, name := range []string{"key pair", "version 2"} {
		forms[name][len(forms[name])-1] ^= 1
		wantRefusal(t, name, forms[name], "public key stored with it")
	}
	wantRefusal(t, "other set", pkcs8(MLDSA44, 0, tlv(4, sk.appendExpanded(nil, make([]byte, 32)))), "marked ML-DSA-44")

	sk.Secret.S1[0][0] = FromInt(-5) // it fits in four bits, and t0 and tr follow it
	long := newPrivateKey(p, sk.Public.ρ, sk.Secret).appendExpanded(nil, make([]byte, 32))
	wantRefusal(t, "long secret", pkcs8(p, 0, tlv(4, long)), "outside ±η")
}

func TestRFC9881Keys(t *testing.T) {
	read := func(name string) []byte { return unPEM(t, vectors.Read(t, "rfc9881/"+name)) }
	for _, p := range AllParams() {
		for _, form := range []string{"seed", "expanded", "both"} {
			sk, err := ParsePKCS8(read(p.Name + "-" + form + ".priv"))
			if err != nil {
				t.Fatalf("%s, %s: %v", p, form, err)
			}
			if spki, _ := x509.MarshalPKIXPublicKey(sk.Public.Std()); !bytes.Equal(spki, read(p.Name+".pub")) {
				t.Errorf("%s, %s: wrong public key", p, form)
			}
		}
	}
	for name, cause := range map[string]string{
		"bad-ML-DSA-44-1.priv": "its seed and its expanded key disagree",
		"bad-ML-DSA-44-2.priv": "tr is not the hash",
		"bad-ML-DSA-44-3.priv": "t0 does not match",
		"ML-DSA-44.pub":        "this is a public key",
		"ML-DSA-44.crt":        "this is a certificate",
	} {
		wantRefusal(t, name, read(name), cause)
	}
}

func TestOpenSSLKeys(t *testing.T) {
	dir := t.TempDir()
	run := func(command string) []byte {
		openssltest.Run(t, dir, strings.Fields(command+" -out out")...)
		b, err := os.ReadFile(filepath.Join(dir, "out"))
		if err != nil {
			t.Fatal(err)
		}
		return b
	}
	for _, p := range AllParams() {
		openssltest.Run(t, dir, "genpkey", "-algorithm", p.Name, "-out", "key")
		public := run("pkey -in key -pubout -outform DER")
		var sk *PrivateKey
		for _, form := range []string{"seed-priv", "seed-only", "priv-only", "oqskeypair", "bare-seed", "bare-priv"} {
			var err error
			sk, err = ParsePKCS8(unPEM(t, run("pkey -in key -provparam ml-dsa.output_formats="+form)))
			if err != nil || !bytes.HasSuffix(public, sk.Public.Bytes()) {
				t.Fatalf("%s, %s: %v", p, form, err)
			}
		}
		exported, err := sk.MarshalPKCS8(rand.Reader)
		if again, _ := sk.MarshalPKCS8(rand.Reader); err != nil || bytes.Equal(again, exported) {
			t.Fatalf("%s: K is not fresh (%v)", p, err)
		}
		if err := os.WriteFile(filepath.Join(dir, "exported"), exported, 0o600); err != nil {
			t.Fatal(err)
		}
		if !bytes.Equal(run("pkey -in exported -inform DER -pubout -outform DER"), public) {
			t.Errorf("%s: OpenSSL reads the export as another key", p)
		}
	}

	openssltest.Run(t, dir, "genpkey", "-algorithm", "RSA", "-pkeyopt", "rsa_keygen_bits:1024", "-out", "rsa")
	for command, cause := range map[string]string{
		"pkey -in key -aes256 -passout pass:secret": "is encrypted",
		"pkey -in rsa":                         "an RSA key",
		"pkey -in rsa -traditional":            "an RSA or DSA key",
		"ecparam -name P-256 -genkey -noout":   "an elliptic-curve key",
		"genpkey -algorithm ED25519":           "an Ed25519 key",
		"genpkey -algorithm ML-KEM-768":        "an ML-KEM-768 key",
		"genpkey -algorithm SLH-DSA-SHA2-128f": "algorithm 2.16.840.1.101.3.4.3.21",
	} {
		wantRefusal(t, command, unPEM(t, run(command)), cause)
	}
	wantRefusal(t, "PKCS #12", run("pkcs12 -export -nocerts -inkey key -passout pass:secret"), "PKCS #12")
}

func FuzzParsePKCS8(f *testing.F) {
	_, forms := keyForms(MLDSA44)
	for _, b := range forms {
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if sk, err := ParsePKCS8(b); err == nil && sk.Public.CheckSecret(sk.Secret) != nil {
			t.Fatal("an invalid key was read")
		}
	})
}
