package approvalpage

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/quorate/quorate/internal/service/approvals/review"
)

const self = 3

// testApprover holds sheets in memory, and records the decisions that reach it.
type testApprover struct {
	mu        sync.Mutex
	sheets    []review.Sheet
	decisions []string
}

func (a *testApprover) Pending(context.Context) ([]*review.Sheet, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	var list []*review.Sheet
	for _, s := range a.sheets {
		s.Content = nil
		list = append(list, &s)
	}
	return list, nil
}

func (a *testApprover) Review(_ context.Context, id string) (*review.Sheet, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, s := range a.sheets {
		if s.ID == id && s.Content != nil {
			return &s, nil
		}
	}
	return nil, errors.New("the message does not match the request")
}

func (a *testApprover) Approve(_ context.Context, id string) error {
	return a.decide(id, "approve "+id, func(p *review.Progress) { p.Approved = append(slices.Clone(p.Approved), self) })
}

func (a *testApprover) Deny(_ context.Context, id, reason string) error {
	return a.decide(id, "deny "+id+" "+reason, func(p *review.Progress) {
		p.Denied = append(slices.Clone(p.Denied), review.Note{Signer: self, Reason: review.Text(reason)})
	})
}

func (a *testApprover) decide(id, decision string, update func(*review.Progress)) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.decisions = append(a.decisions, decision)
	for i, s := range a.sheets {
		if s.ID == id {
			progress := *s.Progress
			update(&progress)
			a.sheets[i].Progress = &progress
		}
	}
	return nil
}

func (a *testApprover) decided() []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Clone(a.decisions)
}

func serve(t *testing.T, approver Approver) *Page {
	t.Helper()
	page, err := Listen("127.0.0.1:0", approver, Owner{Signer: self, Key: "ML-DSA-65, 4 of 7"})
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
		if _, err := Listen(address, &testApprover{}, Owner{}); err == nil || !strings.Contains(err.Error(), "loopback only") {
			t.Errorf("%q: %v", address, err)
		}
	}
}
