package awskms

import (
	"cmp"
	"context"
	"crypto/mldsa"
	"encoding/base64"
	"encoding/json/v2"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/frontdoor/doortest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/servicetest"
)

// Signature Version 4 is tested with AWS's own signers, in internal/dev/clients.
// These tests begin after it.

const secret = "a-secret-for-tests-only"

type reply struct {
	Type      string `json:"__type"`
	Signature []byte
}

func newHandler(t testing.TB, g *doortest.Group) *handler {
	h, stop := NewHandler(doortest.Door(t, 10*time.Minute, g), Credentials{"ID": {secret: secret}})
	t.Cleanup(stop)
	return h.(*handler)
}

func signBody(message, more string) string {
	return fmt.Sprintf(`{"KeyId":"alias/release","SigningAlgorithm":"ML_DSA_SHAKE_256","Message":%q%s}`, base64.StdEncoding.EncodeToString([]byte(message)), more)
}

func (h *handler) trySign(t testing.TB, accessKeyID, invocation, body string) (r reply) {
	w, sent := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", nil)
	sent.Header.Set("Amz-Sdk-Invocation-Id", invocation)
	if err := answer(w, call{sent, caller{accessKeyID, "here"}, []byte(body)}, h.sign); err != nil {
		return reply{Type: apiErrorOf(err).Type}
	}
	if err := json.Unmarshal(w.Body.Bytes(), &r); err != nil {
		t.Error(err)
	}
	return r
}

func TestARetryIsNoSecondRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := doortest.NewGroup(t, "release", mldsa.MLDSA44())
		h := newHandler(t, g)
		try := func(why, invocation, message, want string, asked int64) []byte {
			t.Helper()
			r := h.trySign(t, "ID", invocation, signBody(message, ""))
			if cmp.Or(r.Type, "signed") != want || g.Asked.Load() != asked {
				t.Fatalf("%s: %q, and the group was asked %d times", why, r.Type, g.Asked.Load())
			}
			return r.Signature
		}
		try("people are slow", "1", doortest.Stall, "DependencyTimeoutException", 1)
		try("the SDK retries", "1", doortest.Stall, "DependencyTimeoutException", 1)
		try("its user tries again", "2", doortest.Stall, "DependencyTimeoutException", 1)
		g.Approve <- struct{}{}
		time.Sleep(time.Minute)
		first := try("they approved meanwhile", "3", doortest.Stall, "signed", 1)
		if again := try("the answer was lost", "3", doortest.Stall, "signed", 1); string(again) != string(first) {
			t.Error("a retry got another signature")
		}
		try("a new call is a new request", "4", doortest.Stall, "DependencyTimeoutException", 2)
		time.Sleep(10 * time.Minute)
		try("nobody approved", "4", doortest.Stall, "KMSInvalidStateException", 2)
		try("a refusal", "5", doortest.Refuse, "AccessDeniedException", 3)
		try("a refusal stands", "5", doortest.Refuse, "AccessDeniedException", 3)
		try("no quorum", "6", doortest.Alone, "KeyUnavailableException", 4)
		try("the quorum may be back", "6", doortest.Alone, "KeyUnavailableException", 5)
		try("a client that names no invocation", "", "m", "signed", 6)
		try("asks anew each time", "", "m", "signed", 7)

		try("one credential", "7", "m", "signed", 8)
		if h.trySign(t, "OTHER", "7", signBody("m", "")); g.Asked.Load() != 9 {
			t.Error("one credential got another's signature")
		}
	})
}

func TestOnlyARateIsThrottling(t *testing.T) {
	servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, 3), func(t *testing.T, g *servicetest.Group) {
		for _, i := range []int{1, 2} {
			g.Signer(i).EditPolicy(`rate = "unlimited"`, `rate = "1/day"`)
		}
		g.Start().Client().MustSign("first", 1, 2)
		expect := func(want string) {
			t.Helper()
			_, err := g.Client().Sign(t.Context(), request.Input{Message: request.Bytes([]byte("second"))}, client.Options{})
			if err == nil || apiErrorOf(err).Type != want {
				t.Errorf("want %s for %v", want, err)
			}
		}
		expect("ThrottlingException")
		g.Signer(2).EditPolicy(`max_size = "unlimited"`, `max_size = "1 B"`)
		expect("AccessDeniedException")
	})
}

func TestNoHeaderIsHashedTwice(t *testing.T) {
	now := time.Now().UTC()
	for names, fit := range map[string]bool{"host;x-amz-date;x-amz-target": true, "a;host;x-amz-date;x-amz-target;a": false} {
		r := httptest.NewRequest(http.MethodPost, "/", nil)
		r.Header.Set("X-Amz-Date", now.Format(timeLayout))
		r.Header.Set("Authorization", fmt.Sprintf("AWS4-HMAC-SHA256 Credential=ID/%s/here/kms/aws4_request, SignedHeaders=%s, Signature=%064d", now.Format("20060102"), names, 0))
		if _, err := (Credentials{"ID": {secret: secret}}).claimOf(r, now); (err == nil) != fit {
			t.Errorf("%s: %v", names, err)
		}
	}
}

func TestStoppingWaitsForOpenRequestsToEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, withdrawn := doortest.NewGroup(t, "release", mldsa.MLDSA44()), false
		g.Sign = func(ctx context.Context, _ request.Input) ([]byte, error) {
			<-ctx.Done()
			time.Sleep(time.Second)
			withdrawn = true
			return nil, ctx.Err()
		}
		h, stop := NewHandler(doortest.Door(t, time.Hour, g), nil)
		h.(*handler).trySign(t, "ID", "", signBody("m", ""))
		if stop(); !withdrawn {
			t.Error("the request is still open")
		}
	})
}

func TestSigningsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := doortest.NewGroup(t, "release", mldsa.MLDSA44())
		h := newHandler(t, g)
		for i := range maxCollected + 10 {
			h.trySign(t, fmt.Sprint(i), "invocation", signBody(doortest.Refuse, ""))
		}
		if kept := len(h.signings.byContent); kept > maxCollected+1 {
			t.Errorf("%d are kept", kept)
		}
		for i := range maxSignings {
			go h.trySign(t, fmt.Sprint(i), "", signBody(doortest.Stall, ""))
		}
		synctest.Wait()
		if r := h.trySign(t, "ID", "", signBody("m", "")); r.Type != "ThrottlingException" {
			t.Errorf("got %q", r.Type)
		}
		time.Sleep(2 * keepFor)
		if r := h.trySign(t, "ID", "", signBody("m", "")); r.Type != "" || len(h.signings.byContent) != 1 {
			t.Errorf("got %q, with %d kept", r.Type, len(h.signings.byContent))
		}
	})
}

func TestBadCallsReachNoSigner(t *testing.T) {
	g := doortest.NewGroup(t, "release", mldsa.MLDSA44())
	h := newHandler(t, g)
	for body, want := range map[string]string{
		signBody("", ""):                                                "ValidationException",
		signBody(strings.Repeat("m", 4097), ""):                         "ValidationException",
		signBody(strings.Repeat("m", 64), `,"MessageType":"DIGEST"`):    "ValidationException",
		signBody("m", `,"MessageType":"EXTERNAL_MU"`):                   "ValidationException",
		signBody("m", `,"Context":"YQ=="`):                              "ValidationException",
		signBody("m", `,"DryRun":true`):                                 "DryRunOperationException",
		signBody("m", `,"Message":"YQ=="`):                              "SerializationException",
		strings.Replace(signBody("m", ""), "ML_DSA_SHAKE", "ECDSA", 1):  "InvalidKeyUsageException",
		strings.Replace(signBody("m", ""), "alias/release", "other", 1): "NotFoundException",
		`{"KeyId":"alias/release","Message":"!"}`:                       "SerializationException",
		`{"GrantTokens":` + strings.Repeat("[", maxBody):                "SerializationException",
	} {
		if r := h.trySign(t, "ID", "", body); r.Type != want || g.Asked.Load() != 0 {
			t.Errorf("%.100s: got %q, want %s", body, r.Type, want)
		}
	}
}

func TestCredentialsAsPeopleSaveThem(t *testing.T) {
	const plain = "[default]\naws_access_key_id = ID\naws_secret_access_key = " + secret + "\n"
	path := filepath.Join(t.TempDir(), "credentials")
	for text, want := range map[string]string{
		plain: "",
		"\ufeff; ours\r\n[profile ci] # CI\r\n  AWS_ACCESS_KEY_ID=ID ; the ID\r\naws_secret_access_key: \"" + secret + "\"\r\n[role]\r\nregion = x": "",
		plain + plain:                            "",
		plain + plain[:len(plain)-1] + "x":       "another secret",
		plain + "aws_access_key_id = SECOND":     "line 4 repeats",
		plain + secret:                           "line 4 is neither",
		plain[len("[default]\n"):]:               "line 1 is neither",
		strings.Replace(plain, secret, "abc", 1): "at least 16",
		strings.Replace(plain, "= ID", "=", 1):   "aws_access_key_id",
		"[default]\n":                            "no credentials",
	} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		got, err := ReadCredentials(path)
		if want == "" && !maps.Equal(got, Credentials{"ID": {secret: secret}}) ||
			want != "" && (err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secret)) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzCredentials(f *testing.F) {
	f.Add("[a]\naws_access_key_id = ID\naws_secret_access_key = " + secret)
	f.Fuzz(func(t *testing.T, text string) {
		credentials, err := parseCredentials(text)
		for id, c := range credentials {
			if err != nil || id == "" || len(c.secret) < minSecret {
				t.Errorf("accepted %q: %v", id, err)
			}
		}
	})
}

func FuzzForgedCall(f *testing.F) {
	g := doortest.NewGroup(f, "release", mldsa.MLDSA44())
	h, now := newHandler(f, g), time.Now().UTC().Format(timeLayout)
	f.Add("AWS4-HMAC-SHA256 Credential=ID/"+now[:8]+"/here/kms/aws4_request, SignedHeaders=host;x-amz-date;x-amz-target, Signature="+strings.Repeat("0", 64), now)
	f.Fuzz(func(t *testing.T, authorization, date string) {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", strings.NewReader(signBody("m", "")))
		r.Header = http.Header{"Authorization": {authorization}, "X-Amz-Date": {date}, "X-Amz-Target": {"TrentService.Sign"}}
		if h.ServeHTTP(w, r); w.Code != http.StatusBadRequest || g.Asked.Load() != 0 {
			t.Errorf("got %d %s", w.Code, w.Body)
		}
	})
}
