package approvalpage

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
)

// testApprover records the decisions that reach it. No test may get further.
type testApprover struct {
	Approver
	mu        sync.Mutex
	decisions []string
}

func (a *testApprover) Approve(_ context.Context, id string) error { return a.decide("approve " + id) }

func (a *testApprover) Deny(_ context.Context, id, _ string) error { return a.decide("deny " + id) }

func (a *testApprover) decide(decision string) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.decisions = append(a.decisions, decision)
	return nil
}

func (a *testApprover) decided() []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Clone(a.decisions)
}

func serve(t *testing.T, approver Approver) *Page {
	t.Helper()
	page, err := Listen("127.0.0.1:0", approver)
	if err != nil {
		t.Fatal(err)
	}
	done := make(chan error)
	go func() { done <- page.Serve(t.Context()) }()
	t.Cleanup(func() {
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	return page
}

type call struct{ method, path, host, origin, key, body string }

func (c call) to(t *testing.T, p *Page) (status int, body string) {
	t.Helper()
	r, err := http.NewRequestWithContext(t.Context(), c.method, "http://"+p.host+c.path, strings.NewReader(c.body))
	if err != nil {
		t.Fatal(err)
	}
	r.Host = c.host
	r.Header.Set("Origin", c.origin)
	r.Header.Set("Authorization", "Bearer "+c.key)
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	b, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, string(b)
}

func TestGuards(t *testing.T) {
	approver := &testApprover{}
	page := serve(t, approver)
	own := "http://" + page.host
	expect := func(what string, c call, want int) string {
		t.Helper()
		status, body := c.to(t, page)
		if status != want {
			t.Errorf("%s: status %d, want %d: %s", what, status, want, body)
		}
		return body
	}
	const post, approve = http.MethodPost, "/api/requests/1/approve"

	expect("no session yet", call{post, approve, "", own, "", ""}, http.StatusUnauthorized)
	expect("wrong token", call{post, "/api/session", "", own, "guess", ""}, http.StatusUnauthorized)
	var answer struct{ Session string }
	if err := json.Unmarshal([]byte(expect("token", call{post, "/api/session", "", own, page.token, ""}, http.StatusOK)), &answer); err != nil {
		t.Fatal(err)
	}
	key := answer.Session

	expect("token again", call{post, "/api/session", "", own, page.token, ""}, http.StatusUnauthorized)
	expect("token as a session key", call{post, approve, "", own, page.token, ""}, http.StatusUnauthorized)
	expect("list without the key", call{http.MethodGet, "/api/requests", "", "", "", ""}, http.StatusUnauthorized)
	expect("history without the key", call{http.MethodGet, "/api/history", "", "", "", ""}, http.StatusUnauthorized)
	expect("another Host", call{post, approve, "rebound.example", own, key, ""}, http.StatusMisdirectedRequest)
	expect("another Origin", call{post, approve, "", "http://other.example", key, ""}, http.StatusForbidden)
	expect("another port", call{post, approve, "", own + "0", key, ""}, http.StatusForbidden)
	expect("no Origin", call{post, approve, "", "", key, ""}, http.StatusForbidden)
	expect("read from another Origin", call{http.MethodGet, "/api/requests", "", "null", key, ""}, http.StatusForbidden)
	expect("approval by GET", call{http.MethodGet, approve, "", own, key, ""}, http.StatusMethodNotAllowed)
	expect("large body", call{post, "/api/requests/1/deny", "", own, key, `{"reason":"` + strings.Repeat("x", maxBody) + `"}`}, http.StatusUnprocessableEntity)
	if got := approver.decided(); len(got) > 0 {
		t.Fatalf("refused calls reached the approver: %q", got)
	}

	expect("the page's own call", call{post, approve, "", own, key, ""}, http.StatusOK)
	if got := approver.decided(); !slices.Equal(got, []string{"approve 1"}) {
		t.Errorf("decisions are %q", got)
	}
}

func TestListensOnLoopbackOnly(t *testing.T) {
	for _, address := range []string{":0", "0.0.0.0:0", "[::]:0", "192.0.2.1:0", "example.com:80", ""} {
		if _, err := Listen(address, &testApprover{}); err == nil || !strings.Contains(err.Error(), "loopback only") {
			t.Errorf("%q: %v", address, err)
		}
	}
}
