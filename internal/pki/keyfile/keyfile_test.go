package keyfile

import (
	"bytes"
	stdmldsa "crypto/mldsa"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/key/mldsa"
)

var b64, b64URL = base64.StdEncoding.EncodeToString, base64.RawURLEncoding.EncodeToString

func value[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newKey() *stdmldsa.PrivateKey { return value(stdmldsa.GenerateKey(stdmldsa.MLDSA44())) }

func block(label string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
}

func certificate(name string, key *stdmldsa.PrivateKey, issuerName string, issuer *stdmldsa.PrivateKey) string {
	named := func(name string) *x509.Certificate { return &x509.Certificate{Subject: pkix.Name{CommonName: name}} }
	return block("CERTIFICATE", value(x509.CreateCertificate(rand.Reader, named(name), named(issuerName), key.Public(), issuer)))
}

func jwk(key *stdmldsa.PrivateKey, more string) string {
	return fmt.Sprintf(`{"kty":"AKP","alg":"ML-DSA-44","pub":%q%s}`, b64URL(key.PublicKey().Bytes()), more)
}

// An example gives the key, or an error with these words.
type example struct{ text, id, want string }

func publicExamples(key *stdmldsa.PrivateKey) []example {
	other, raw := newKey(), key.PublicKey().Bytes()
	spki := value(x509.MarshalPKIXPublicKey(key.Public()))
	leaf, root := certificate("leaf", key, "root", other), certificate("root", other, "root", other)
	two := `{"keys":[` + jwk(other, `,"kid":"a"`) + "," + jwk(key, `,"kid":"b"`) + "]}"
	return []example{
		{text: string(spki)}, {text: block("PUBLIC KEY", spki)}, {text: b64([]byte(block("PUBLIC KEY", spki)))},
		{text: string(raw)}, {text: b64(raw) + "\r\n"}, {text: b64URL(raw)}, {text: fmt.Sprintf("%X", raw)},
		{text: leaf}, {text: leaf + root}, {text: root + leaf}, {text: root + block("PUBLIC KEY", spki)},
		{text: strings.ReplaceAll(leaf, " CERT", " TRUSTED CERT")},
		{text: leaf + certificate("stranger", other, "elsewhere", other), want: "not one chain"},
		{text: root + block("PUBLIC KEY", []byte("damaged")), want: "damaged"},
		{text: string(spki[:len(raw)]), want: "neither PEM nor whole DER"},
		{text: strings.Repeat("text ", len(raw))[:len(raw)], want: "neither PEM nor whole DER"},
		{text: block("PRIVATE KEY", value(x509.MarshalPKCS8PrivateKey(key))), want: "labelled PRIVATE KEY"},
		{text: jwk(key, `,"key_ops":["verify"]`)}, {text: jwk(key, `,"kid":"a"`), id: "b"},
		{text: jwk(key, `,"key_ops":["encrypt"]`), want: "key_ops"}, {text: jwk(key, `,"key_ops":[]`), want: "key_ops"},
		{text: `{"keys":[{"kty":"AKP","alg":"ML-KEM-768","pub":"AA"},{"kty":"EC"},` + jwk(other, `,"use":"enc"`) + "," + jwk(key, "") + "]}"},
		{text: two, id: "b"}, {text: two, want: "holds 2 keys"}, {text: two, id: "c", want: `"kid" "c"`},
	}
}

func TestPublicKeysInTheirWrappings(t *testing.T) {
	key := newKey()
	for _, e := range publicExamples(key) {
		got, err := parsePublic([]byte(e.text), e.id)
		if e.want == "" && (err != nil || !got.Std().Equal(key.Public())) || e.want != "" && !strings.Contains(fmt.Sprint(err), e.want) {
			t.Errorf("%.60q: got %v, want %q", e.text, err, e.want)
		}
	}
}

func privateExamples(key *stdmldsa.PrivateKey) []example {
	seed := key.Bytes()
	private := fmt.Sprintf(`,"priv":%q`, b64URL(seed))
	return []example{
		{text: "Bag Attributes\n    localKeyID: 01\n" + block("PRIVATE KEY", value(x509.MarshalPKCS8PrivateKey(key)))},
		{text: string(seed)}, {text: fmt.Sprintf("%x\r\n", seed)}, {text: b64(seed) + "\n"}, {text: jwk(key, private)},
		{text: fmt.Sprintf("%x", seed[:16]), want: "bytes of text"},
		{text: fmt.Sprintf("%x", seed[:31]), want: "its seed of 32 bytes"},
		{text: jwk(newKey(), private), want: "another key's"},
		{text: jwk(key, ""), want: "only the public key"},
		{text: jwk(key, private+`,"key_ops":["verify"]`), want: "key_ops"},
		{text: "\x30\x80\x02\x01\x03\x30\x00\x00\x00", want: "--import -"},
	}
}

func TestPrivateKeysInTheirWrappings(t *testing.T) {
	key := newKey()
	for _, e := range privateExamples(key) {
		got, err := ParsePrivate([]byte(e.text), mldsa.MLDSA44)
		if e.want == "" && (err != nil || !got.Public.Std().Equal(key.Public())) || e.want != "" && !strings.Contains(fmt.Sprint(err), e.want) {
			t.Errorf("%.60q: got %v, want %q", e.text, err, e.want)
		}
		if strings.Contains(fmt.Sprint(err), b64URL(key.Bytes())[:12]) {
			t.Errorf("%v shows the seed", err)
		}
	}
	if _, err := ParsePrivate(key.Bytes(), nil); !strings.Contains(fmt.Sprint(err), "--params") {
		t.Errorf("a seed with no parameter set gave %v", err)
	}
}

func TestASeedWhoseBase64LooksLikeDER(t *testing.T) {
	text := "0+" + strings.Repeat("A", 41) + "=\n" // the tag of a SEQUENCE, and the length of the rest
	want := value(stdmldsa.NewPrivateKey(stdmldsa.MLDSA44(), value(base64.StdEncoding.DecodeString(text))))
	if got, err := ParsePrivate([]byte(text), mldsa.MLDSA44); err != nil || !got.Public.Std().Equal(want.Public()) {
		t.Errorf("got another key, or %v", err)
	}
}

func FuzzKeys(f *testing.F) {
	for _, e := range append(publicExamples(newKey()), privateExamples(newKey())...) {
		f.Add([]byte(e.text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		before := bytes.Clone(data)
		public, publicErr := ParsePublic(data)
		private, privateErr := ParsePrivate(data, mldsa.MLDSA44)
		if (public == nil) == (publicErr == nil) || (private == nil) == (privateErr == nil) || !bytes.Equal(before, data) {
			t.Errorf("got %v and %v", publicErr, privateErr)
		}
	})
}
