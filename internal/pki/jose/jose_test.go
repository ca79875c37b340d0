package jose

import (
	"crypto/mldsa"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/vectors"
	"github.com/quorate/quorate/internal/pki/jose/josetest"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newKey(t testing.TB, params mldsa.Parameters) (key *mldsa.PrivateKey, jwk []byte) {
	t.Helper()
	key, err := mldsa.GenerateKey(params)
	must(t, err)
	jwk, err = json.Marshal(NewJWK(key.PublicKey()))
	must(t, err)
	return key, jwk
}

func TestStandardExamples(t *testing.T) {
	files, err := filepath.Glob(filepath.Join(vectors.Path(t, "jose-cose"), "*.jose.json"))
	if must(t, err); len(files) < 3 {
		t.Fatalf("found %d examples", len(files))
	}
	for _, file := range files {
		var example struct {
			JWK jsontext.Value `json:"jwk"`
			JWS string         `json:"jws"`
		}
		must(t, json.Unmarshal(vectors.Read(t, "jose-cose/"+filepath.Base(file)), &example))
		key, err := ParseJWK(example.JWK, "")
		must(t, err)
		token, err := Parse(example.JWS)
		must(t, err)
		must(t, token.Verify(key, token.Payload))
		if got := Thumbprint(key); got != token.header.KeyID {
			t.Errorf("%s: the thumbprint is %s, want %s", file, got, token.header.KeyID)
		}
	}
}

func TestNobleVerifies(t *testing.T) {
	for _, params := range []mldsa.Parameters{mldsa.MLDSA44(), mldsa.MLDSA65(), mldsa.MLDSA87()} {
		key, jwk := newKey(t, params)
		token, err := Sign(key, []byte(`{"sub":"μ"}`), Options{Type: "JWT"})
		must(t, err)
		if !josetest.NobleVerifies(t, jwk, []byte(token)) || josetest.NobleVerifies(t, jwk, []byte(strings.Replace(token, ".ey", ".ez", 1))) {
			t.Errorf("%s: noble gave the wrong verdict", params)
		}
	}
}

func TestEachCheck(t *testing.T) {
	key, _ := newKey(t, mldsa.MLDSA44())
	other, _ := newKey(t, mldsa.MLDSA44())
	withHeader := func(header string) string {
		input := signingInput(b64.EncodeToString([]byte(header)), []byte("payload"))
		signature, err := key.Sign(nil, input, nil)
		must(t, err)
		return string(input) + "." + b64.EncodeToString(signature)
	}
	sign := func(key *mldsa.PrivateKey, payload string, detached bool) string {
		token, err := Sign(key, []byte(payload), Options{Detached: detached})
		must(t, err)
		if strings.Contains(token, "..") != detached {
			t.Errorf("detached is %v, and the token is %.200s", detached, token)
		}
		return token
	}
	for name, c := range map[string]struct {
		token string
		want  error
	}{
		"good":             {sign(key, "payload", false) + "\r\n", nil},
		"detached":         {sign(key, "payload", true), nil},
		"another key":      {sign(other, "payload", false), ErrSignature},
		"another payload":  {sign(key, "other", false), ErrPayload},
		"detached, other":  {sign(key, "other", true), ErrSignature},
		"none":             {withHeader(`{"alg":"none"}`), ErrAlgorithm},
		"another set":      {withHeader(`{"alg":"ML-DSA-65"}`), ErrAlgorithm},
		"name in capitals": {withHeader(`{"ALG":"ML-DSA-44"}`), ErrAlgorithm},
		"critical":         {withHeader(`{"alg":"ML-DSA-44","b64":false,"crit":["b64"]}`), ErrCritical},
	} {
		token, err := Parse(c.token)
		must(t, err)
		if err := token.Verify(key.PublicKey(), []byte("payload")); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	good := sign(key, "payload", false)
	for want, token := range map[string]string{
		"distinct names":        withHeader(`{"alg":"none","alg":"ML-DSA-44"}`),
		"three parts":           good + ".",
		"one line":              good[:70] + "\n" + good[70:],
		"signature is not":      good + "=",
		"compact serialization": `{"payload":""}`,
		"over the limit":        strings.Repeat("A", maxHeader+4) + "..",
	} {
		if _, err := Parse(token); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestParseJWK(t *testing.T) {
	key, encoded := newKey(t, mldsa.MLDSA65())
	_, other := newKey(t, mldsa.MLDSA65())
	jwk := string(encoded)
	for text, want := range map[string]string{
		jwk:                                   "",
		`{"keys":[{"kty":"EC"},` + jwk + `]}`: "",
		`{"keys":[` + jwk + `,` + jwk + `]}`:  "",
		`{"keys":[` + jwk + `,` + string(other) + `]}`: "holds 2 keys",
		`{"kty":"RSA"}`:                           "holds no key",
		strings.Replace(jwk, "A-65", "A-44", 1):   "not 1312 bytes",
		strings.Replace(jwk, "A-65", "A-66", 1):   `"alg" is "ML-DSA-66"`,
		strings.Replace(jwk, `"sig"`, `"enc"`, 1): `"use"`,
		jwk[:100]: "not a well-formed",
	} {
		got, err := ParseJWK([]byte(text), "")
		if want == "" && (err != nil || !got.Equal(key.Public())) || want != "" && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	key, jwk := newKey(f, mldsa.MLDSA44())
	token, err := Sign(key, []byte("payload"), Options{Detached: true})
	must(f, err)
	f.Add(token)
	f.Add(string(jwk))
	f.Fuzz(func(t *testing.T, text string) {
		if token, err := Parse(text); err == nil && token.Verify(key.PublicKey(), []byte("never signed")) == nil {
			t.Error("a forgery was accepted")
		}
		if key, err := ParseJWK([]byte(text), ""); (key == nil) == (err == nil) {
			t.Errorf("got %v and %v", key, err)
		}
	})
}
