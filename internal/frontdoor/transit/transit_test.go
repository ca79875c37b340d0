package transit

import (
	"context"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/sha3"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	vault "github.com/hashicorp/vault/api"

	"github.com/quorate/quorate/internal/frontdoor"
	"github.com/quorate/quorate/internal/frontdoor/doortest"
)

const token = "a-token-for-tests-only"

var b64 = base64.StdEncoding.EncodeToString

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newHandler(t testing.TB, timeout time.Duration) (http.Handler, *mldsa.PublicKey) {
	t.Helper()
	g := doortest.NewGroup(t, "release", mldsa.MLDSA65())
	h, err := NewHandler(doortest.Door(t, timeout, g), Config{Mount: "transit", Dialect: OpenBao, Tokens: Tokens{hashToken(token)}})
	must(t, err)
	return h, g.Public.Std()
}

func newClient(t *testing.T, address string, tls *vault.TLSConfig) *vault.Client {
	t.Helper()
	config := vault.DefaultConfig()
	config.Address, config.AgentAddress = address, ""
	if tls != nil {
		must(t, config.ConfigureTLS(tls))
	}
	client, err := vault.NewClient(config)
	must(t, err)
	client.SetToken(token)
	client.ClearNamespace()
	return client
}

func TestAFailureInABatchIsLogged(t *testing.T) {
	h, _ := newHandler(t, time.Minute)
	var log strings.Builder
	h.(*handler).door.Log = slog.New(slog.NewTextHandler(&log, nil))
	body := fmt.Sprintf(`{"batch_input":[{"input":""},{"input":%q}]}`, b64([]byte(doortest.Refuse)))
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/v1/transit/sign/release", strings.NewReader(body))
	r.Header.Set("X-Vault-Token", token)
	if h.ServeHTTP(w, r); w.Code != http.StatusOK || !strings.Contains(log.String(), "item 2 of a batch, its first to fail: the policy says no") {
		t.Errorf("got %d, and the log has %q", w.Code, &log)
	}
}

type fields = map[string]any

func TestOfficialClient(t *testing.T) {
	h, key := newHandler(t, time.Minute)
	server := httptest.NewServer(h)
	defer server.Close()
	api := newClient(t, server.URL, nil).Logical()
	data := func(secret *vault.Secret, err error) fields {
		t.Helper()
		must(t, err)
		return secret.Data
	}
	decode := func(signature any, encoding *base64.Encoding) []byte {
		raw, err := encoding.DecodeString(strings.TrimPrefix(signature.(string), "vault:v1:"))
		must(t, err)
		return raw
	}

	info := data(api.Read("transit/keys/release"))
	if info["type"] != "mldsa-65" || info["supports_signing"] != true || info["keys"].(fields)["1"].(fields)["public_key"] != b64(key.Bytes()) {
		t.Errorf("read %v", info)
	}
	if got := fmt.Sprint(data(api.List("transit/keys"))["keys"]); got != "[release]" {
		t.Errorf("listed %s", got)
	}
	exported := data(api.ReadWithData("transit/export/public-key/release/latest", map[string][]string{"format": {"pem"}}))
	block, _ := pem.Decode([]byte(exported["keys"].(fields)["1"].(string)))
	if public, err := x509.ParsePKIXPublicKey(block.Bytes); err != nil || !key.Equal(public) {
		t.Errorf("exported %v: %v", exported, err)
	}

	message := []byte("a release")
	signed := data(api.Write("transit/sign/release", fields{"input": message, "key_version": 1, "signature_context": []byte("fw")}))
	must(t, mldsa.Verify(key, message, decode(signed["signature"], base64.StdEncoding), &mldsa.Options{Context: "fw"}))
	for context, want := range map[string]bool{"fw": true, "": false} {
		got := data(api.Write("transit/verify/release", fields{"input": message, "signature": signed["signature"], "signature_context": []byte(context)}))
		if got["valid"] != want {
			t.Errorf("context %q: got %v", context, got)
		}
	}

	μ := sha3.SumSHAKE256(slices.Concat(sha3.SumSHAKE256(key.Bytes(), 64), []byte{0, 0}, message), 64)
	signed = data(api.Write("transit/sign/release/mldsa-mu", fields{"input": μ, "prehashed": "true", "marshaling_algorithm": "jws"}))
	must(t, mldsa.Verify(key, message, decode(signed["signature"], base64.RawURLEncoding), nil))

	items := []fields{{"input": message, "reference": "a"}, {"input": "!"}, {"input": []byte("refuse")}, {}, {"input": ""}}
	results := data(api.Write("transit/sign/release", fields{"batch_input": items}))["batch_results"].([]any)
	for i, want := range []string{"key_version:1 reference:a signature:vault:v1:", "unable to decode", "the policy says no", "missing input", "signature:vault:v1:"} {
		if got := fmt.Sprint(results[i]); !strings.Contains(got, want) {
			t.Errorf("item %d: got %.200s, want %q", i, got, want)
		}
	}
	first := results[0].(fields)["signature"]
	items = []fields{{"input": message, "signature": first}, {"input": "", "signature": first}}
	results = data(api.Write("transit/verify/release", fields{"batch_input": items}))["batch_results"].([]any)
	if got := fmt.Sprint(results); got != "[map[reference: valid:true] map[reference: valid:false]]" {
		t.Errorf("got %s", got)
	}

	_, err := api.Read("transit/backup/release")
	if e, ok := errors.AsType[*vault.ResponseError](err); !ok || !strings.Contains(e.Errors[0], "/v1/transit/backup/release") {
		t.Errorf("got %v", err)
	}
}

func TestFieldsForOtherKeyTypesLeaveTheSignatureAsItIs(t *testing.T) {
	h, key := newHandler(t, time.Minute)
	server := httptest.NewServer(h)
	defer server.Close()
	api, message := newClient(t, server.URL, nil).Logical(), []byte("a release")
	for path, extra := range map[string]fields{
		"sign/release":          {"signature_algorithm": "pkcs1v15", "prehashed": false, "key_version": "0"},
		"sign/release/":         {"name": "release", "hash_algorithm": "none", "salt_length": "auto"},
		"sign/release/sha2-512": {"algorithm": "sha2-256", "signature_algorithm": "pss", "salt_length": 32},
	} {
		extra["input"] = message
		secret, err := api.Write("transit/"+path, extra)
		must(t, err)
		signature, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(secret.Data["signature"].(string), signaturePrefix))
		must(t, errors.Join(err, mldsa.Verify(key, message, signature, nil)))
	}
}

func TestStatusAndLogin(t *testing.T) {
	h, _ := newHandler(t, time.Minute)
	server := httptest.NewServer(h)
	defer server.Close()
	client := newClient(t, server.URL, nil)
	self, err := client.Auth().Token().LookupSelf()
	must(t, err)
	id, idErr := self.TokenID()
	ttl, ttlErr := self.TokenTTL()
	policies, policiesErr := self.TokenPolicies()
	if must(t, errors.Join(idErr, ttlErr, policiesErr)); id != token || ttl != 0 || len(policies) != 1 {
		t.Errorf("the token is described as %v", self.Data)
	}
	client.ClearToken()
	seal, sealErr := client.Sys().SealStatus()
	health, healthErr := client.Sys().Health()
	leader, leaderErr := client.Sys().Leader()
	if must(t, errors.Join(sealErr, healthErr, leaderErr)); seal.Sealed || !seal.Initialized || health.Sealed || !health.Initialized || leader.HAEnabled {
		t.Errorf("got %+v, %+v and %+v", seal, health, leader)
	}
}

func TestSeveralKeysInVaultsDialect(t *testing.T) {
	groups := map[string]*doortest.Group{"44": doortest.NewGroup(t, "small", mldsa.MLDSA44()), "87": doortest.NewGroup(t, "large", mldsa.MLDSA87())}
	h, err := NewHandler(doortest.Door(t, time.Minute, groups["44"], groups["87"]), Config{Mount: "transit", Dialect: Vault, Tokens: Tokens{hashToken(token)}})
	must(t, err)
	server := httptest.NewServer(h)
	defer server.Close()
	api := newClient(t, server.URL, nil).Logical()
	if list, err := api.List("transit/keys"); err != nil || fmt.Sprint(list.Data["keys"]) != "[large small]" {
		t.Errorf("listed %v, %v", list, err)
	}
	for set, g := range groups {
		info, err := api.Read("transit/keys/" + g.Name)
		must(t, err)
		if info.Data["type"] != "ml-dsa" || info.Data["parameter_set"] != set || info.Data["keys"].(fields)["1"].(fields)["name"] != "ml-dsa-"+set {
			t.Errorf("read %.300v", info.Data)
		}
		if _, err := api.Write("transit/sign/"+g.Name, fields{"input": ""}); err != nil || g.Asked.Load() != 1 {
			t.Errorf("%s was asked %d times: %v", g.Name, g.Asked.Load(), err)
		}
	}
}

func TestRefusedByName(t *testing.T) {
	h, _ := newHandler(t, 50*time.Millisecond)
	const sign, verify = "POST /v1/transit/sign/release", "PUT /v1/transit/verify/release"
	for _, c := range []struct {
		call, header, body string
		status             int
		want               string
	}{
		{sign, "X-Vault-Token: ", `{}`, 403, `{"errors":["permission denied"]}`},
		{sign, "X-Vault-Token: " + token + "x", `{}`, 403, "permission denied"},
		{"GET /v1/transit/keys/release", "X-Vault-Token: ", ``, 403, "permission denied"},
		{sign, "Authorization: Bearer " + token, `{}`, 200, "vault:v1:"},
		{sign, "X-Vault-Namespace: team", `{}`, 400, "X-Vault-Namespace"},
		{sign, "X-Vault-Wrap-TTL: 5m", `{}`, 400, "X-Vault-Wrap-TTL"},
		{"POST /v1/transit/encrypt/release", "", `{}`, 405, "encrypt"},
		{"POST /v1/transit/keys/release/rotate", "", `{}`, 405, "rotate"},
		{"DELETE /v1/transit/keys/release", "", ``, 405, "DELETE"},
		{"GET /v1/secret/data/x", "", ``, 405, "/v1/secret"},
		{"GET /v1/transit/keys/other", "", ``, 404, "key not found"},
		{"GET /v1/transit/keys/release?context=YQ", "", ``, 400, "context"},
		{"GET /v1/transit/export/signing-key/release", "", ``, 400, "signing-key"},
		{"GET /v1/transit/export/public-key/release/2", "", ``, 400, "version"},
		{"GET /v1/transit/export/public-key/release?format=jwk", "", ``, 400, "jwk"},
		{"POST /v1/transit/sign/other", "", `{}`, 400, "key not found"},
		{sign + "/md5", "", `{}`, 400, "md5"},
		{sign, "", `{"hash_algorithm":"sha256"}`, 400, "hash_algorithm"},
		{sign + "/sha2-256", "", `{"prehashed":true}`, 400, "not its digest"},
		{sign, "", `{"prehashed":true,"hash_algorithm":"none"}`, 400, "not its digest"},
		{verify, "", `{"prehashed":"true","hash_algorithm":"sha2-256"}`, 400, "not its digest"},
		{sign, "", `{"name":"other"}`, 400, "the path names the key"},
		{sign, "", `{"signature_contxt":"YQ=="}`, 400, "signature_contxt"},
		{"GET /v1/auth/token/lookup-self", "X-Vault-Token: ", ``, 403, "permission denied"},
		{"POST /v1/sys/seal", "", `{}`, 405, "/v1/sys/seal"},
		{sign, "", `{"prehashed":true}`, 400, "prehashed"},
		{sign, "", `{"prehashed":true,"hash_algorithm":"mldsa-mu","input":"YQ=="}`, 400, "64 bytes"},
		{verify, "", `{"prehashed":true,"hash_algorithm":"mldsa-mu"}`, 400, "mldsa-mu"},
		{sign, "", `{"context":"YQ=="}`, 400, "derives keys"},
		{sign, "", `{"signature_context":"` + b64(make([]byte, 256)) + `"}`, 400, "at most 255"},
		{sign, "", `{"signature_algorithm":"ed25519ph"}`, 400, "signature_algorithm"},
		{sign, "", `{"marshaling_algorithm":"raw"}`, 400, "marshaling_algorithm"},
		{sign, "", `{"key_version":"2"}`, 400, "key_version"},
		{sign, "", `{"Input":"YQ=="}`, 400, "Input"},
		{sign, "", `{"input":7}`, 400, `input\" has the wrong type`},
		{sign, "", `{"input":"","input":"YQ=="}`, 400, "distinct names"},
		{sign, "", `{"input":"YQ==","batch_input":[{}]}`, 400, "with batch_input"},
		{sign, "", `{"batch_input":[]}`, 400, "missing batch input"},
		{sign, "", `{"batch_input":[{"prehashed":"true"}]}`, 400, "prehashed"},
		{sign, "", `{"batch_input":[` + strings.Repeat("{},", maxBatch) + `{}]}`, 400, "more than 256"},
		{sign, "", `{"key_version":` + strings.Repeat("[", 1<<20), 400, "failed to parse"},
		{sign, "", strings.Repeat(" ", maxBody+1), 413, "over the limit"},
		{sign, "", `{"input":"` + b64([]byte("refuse")) + `"}`, 403, "the policy says no"},
		{sign, "", `{"input":"` + b64([]byte("stall")) + `"}`, 503, "deadline"},
		{sign, "", `{"input":"` + b64([]byte("alone")) + `"}`, 503, "no quorum"},
		{verify, "", `{"hmac":"vault:v1:YQ=="}`, 400, "hmac"},
		{verify, "", `{"input":""}`, 400, "missing signature"},
		{verify, "", `{"signature":"vault:v2:YQ=="}`, 400, "vault:v1:"},
		{verify, "", `{"signature":"vault:v1:YQ=="}`, 200, `"valid":false`},
	} {
		method, path, _ := strings.Cut(c.call, " ")
		r := httptest.NewRequest(method, path, strings.NewReader(c.body))
		name, value, _ := strings.Cut(c.header, ": ")
		if name != "Authorization" {
			r.Header.Set("X-Vault-Token", token)
		}
		r.Header.Set(name, value)
		w := httptest.NewRecorder()
		if h.ServeHTTP(w, r); w.Code != c.status || !strings.Contains(w.Body.String(), c.want) {
			t.Errorf("%s %s %.60s: got %d %.200s, want %d and %s", c.call, c.header, c.body, w.Code, w.Body, c.status, c.want)
		}
	}
}

func TestTLS(t *testing.T) {
	// Refused before any socket is made.
	if _, err := frontdoor.Listen(":0", nil); !errors.Is(err, frontdoor.ErrNeedsTLS) {
		t.Errorf("got %v", err)
	}
	dir := t.TempDir()
	key, err := mldsa.GenerateKey(mldsa.MLDSA44())
	must(t, err)
	template := &x509.Certificate{DNSNames: []string{"transit.test"}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	must(t, os.WriteFile(filepath.Join(dir, "cert"), append([]byte("\ufeff"), certificate...), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "key"), private, 0o600))
	pair, err := frontdoor.ReadKeyPair(filepath.Join(dir, "cert"), filepath.Join(dir, "key"))
	must(t, err)
	listener, err := frontdoor.Listen("127.0.0.1:0", pair)
	must(t, err)

	h, _ := newHandler(t, time.Minute)
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- h.(*handler).door.Serve(ctx, listener, h) }()
	client := newClient(t, "https://"+listener.Addr().String(), &vault.TLSConfig{CACertBytes: certificate, TLSServerName: "transit.test"})
	_, err = client.Logical().Write("transit/sign/release", fields{"input": ""})
	stop()
	must(t, errors.Join(err, <-done))
}

func TestReadTokens(t *testing.T) {
	path := filepath.Join(t.TempDir(), "tokens")
	for text, want := range map[string]string{
		"\ufeff# CI\r\n\r\n " + token + " \r\n": "",
		"# none\n":                              "holds no token",
		token + "\nshort\n":                     "line 2",
		"name = " + token:                       "line 1",
	} {
		must(t, os.WriteFile(path, []byte(text), 0o600))
		tokens, err := ReadTokens(path)
		if want == "" && !slices.Equal(tokens, Tokens{hashToken(token)}) ||
			want != "" && (err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), token)) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzBody(f *testing.F) {
	f.Add([]byte(`{"input":"YQ==","key_version":"1","prehashed":false,"marshaling_algorithm":"jws"}`))
	f.Add([]byte(`{"batch_input":[{"input":"","signature":"vault:v1:YQ==","reference":"r"},null]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		b, err := parseBody(data)
		if err == nil {
			_, err = b.options("")
		}
		if err != nil && statusOf(err) != http.StatusBadRequest || err == nil && len(b.Batch) > maxBatch {
			t.Errorf("got %+v, %v", b, err)
		}
	})
}
