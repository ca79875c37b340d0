// Package approvalpage serves the page on which a person reviews, approves and
// denies requests. The approver's own quorate serves it, on loopback.
//
// Other users of the machine and other sites in the browser can reach a
// loopback port too. So the page's address carries a token that works once,
// and is traded for a session key that the page sends in a header. It is not a
// cookie, because browsers send cookies to every port of a host. Host is
// checked against DNS rebinding, and Origin against other sites.
package approvalpage

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/review"
)

// An Approver is the signer behind the page. An id is a [review.Sheet.ID], which
// binds a decision to the very request that was shown.
type Approver interface {
	Owner(ctx context.Context) (Owner, error)
	// Pending lists the open requests, without their messages.
	Pending(ctx context.Context) ([]*review.Sheet, error)
	// History lists the operator's decisions, and the requests that have left the
	// list, latest first.
	History(ctx context.Context) ([]Record, error)
	// Review reads and checks one request's message.
	Review(ctx context.Context, id string) (*review.Sheet, error)
	Approve(ctx context.Context, id string) error
	Deny(ctx context.Context, id, reason string) error
}

// Owner says in whose name the page acts.
type Owner struct {
	Signer int `json:"signer"`
	// Name is the one that its operator has chosen, if any.
	Name review.Text `json:"name,omitempty"`
	// Key describes the group's key, for someone who approves for several.
	Key string `json:"key"`
	// MaxReason bounds the reason for a denial, in bytes.
	MaxReason int `json:"max_reason"`
}

// A Record is what became of a request, and what the operator did about it.
type Record struct {
	review.Sheet
	Decision
	// Outcome is empty if it is not known. Detail says why it is failed.
	Outcome request.Outcome `json:"outcome,omitempty"`
	Detail  review.Text     `json:"detail,omitempty"`
	// Failure says why the operator's last decision did not go through.
	Failure review.Text `json:"failure,omitempty"`
}

// A Decision is "approved", or "denied" with a reason, or else empty.
type Decision struct {
	Decision string      `json:"decision,omitempty"`
	Decided  time.Time   `json:"decided,omitzero"`
	Denial   review.Text `json:"denial,omitempty"`
}

// A Trouble is an error that may pass. The page shows its words, and the cause on demand.
type Trouble struct {
	Words string
	Cause error
}

func (t *Trouble) Error() string { return t.Words }
func (t *Trouble) Unwrap() error { return t.Cause }

//go:embed assets
var assets embed.FS

const (
	maxBody = 8 << 10
	// The page may load its own script and style, call its own server, and
	// nothing else. Trusted Types with no policy turn any attempt to parse a
	// string as markup into an error.
	contentSecurityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; " +
		"img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
		"require-trusted-types-for 'script'; trusted-types 'none'"
)

// A Page is a listening approvers' page.
type Page struct {
	approver Approver
	listener net.Listener
	host     string
	token    string

	mu      sync.Mutex
	session string // set when the token is spent
}

// Listen opens the page on address, which must be a loopback IP address and a
// port. Port 0 picks a free one.
func Listen(address string, approver Approver) (*Page, error) {
	at, err := netip.ParseAddrPort(address)
	if err != nil || !at.Addr().IsLoopback() {
		return nil, fmt.Errorf("the page is served on loopback only, so %q will not do; give an address such as 127.0.0.1:8400", address)
	}
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at))
	if err != nil {
		return nil, fmt.Errorf("opening the page: %w", err)
	}
	return &Page{approver: approver, listener: listener, host: listener.Addr().String(), token: rand.Text()}, nil
}

// URL returns the address to open. It works once. The token is in the
// fragment, so that merely fetching the address does not spend it.
func (p *Page) URL() string { return "http://" + p.host + "/#token=" + p.token }

// Serve answers the browser until ctx ends.
func (p *Page) Serve(ctx context.Context) error {
	server := &http.Server{
		Handler:           p.guard(p.routes()),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       10 * time.Second,
		IdleTimeout:       time.Minute,
		MaxHeaderBytes:    64 << 10,
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(p.listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serving the page: %w", err)
	}
	return nil
}

func (p *Page) routes() http.Handler {
	mux := http.NewServeMux()
	for pattern, file := range map[string]string{"{$}": "index.html", "page.js": "page.js", "sheet.js": "sheet.js", "text.js": "text.js", "page.css": "page.css", "icon.svg": "icon.svg"} {
		mux.HandleFunc("GET /"+pattern, func(w http.ResponseWriter, r *http.Request) {
			http.ServeFileFS(w, r, assets, "assets/"+file)
		})
	}
	mux.HandleFunc("POST /api/session", p.startSession)
	mux.Handle("GET /api/approver", api(p, func(r *http.Request) (Owner, error) { return p.approver.Owner(r.Context()) }))
	mux.Handle("GET /api/history", api(p, func(r *http.Request) ([]Record, error) { return p.approver.History(r.Context()) }))
	mux.Handle("GET /api/requests", api(p, func(r *http.Request) ([]*review.Sheet, error) {
		return p.approver.Pending(r.Context())
	}))
	mux.Handle("GET /api/requests/{id}", api(p, func(r *http.Request) (*review.Sheet, error) {
		return p.approver.Review(r.Context(), r.PathValue("id"))
	}))
	mux.Handle("POST /api/requests/{id}/approve", api(p, func(r *http.Request) (struct{}, error) {
		return struct{}{}, p.approver.Approve(r.Context(), r.PathValue("id"))
	}))
	mux.Handle("POST /api/requests/{id}/deny", api(p, func(r *http.Request) (struct{}, error) {
		var body struct {
			Reason string `json:"reason"`
		}
		if err := json.NewDecoder(r.Body).Decode(&body); err != nil {
			return struct{}{}, fmt.Errorf("reading the reason: %w", err)
		}
		return struct{}{}, p.approver.Deny(r.Context(), r.PathValue("id"), body.Reason)
	}))
	return mux
}

// guard applies the checks and headers that every request gets.
func (p *Page) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentSecurityPolicy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cross-Origin-Opener-Policy", "same-origin")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("Cache-Control", "no-store")
		r.Body = http.MaxBytesReader(w, r.Body, maxBody)

		// Browsers send Origin with every POST, and with any GET by which
		// another site could read the answer.
		origin := r.Header.Get("Origin")
		switch {
		case r.Host != p.host:
			refuse(w, http.StatusMisdirectedRequest, "this page answers only as "+p.host)
		case origin != "http://"+p.host && (origin != "" || r.Method != http.MethodGet):
			refuse(w, http.StatusForbidden, "this request did not come from the page itself")
		default:
			next.ServeHTTP(w, r)
		}
	})
}

func (p *Page) startSession(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case !bears(r, p.token):
		refuse(w, http.StatusUnauthorized, "This is not the address that quorate printed. Copy all of it.")
	case p.session != "":
		refuse(w, http.StatusUnauthorized, "This address has been used. If not by you, stop quorate now. Start it again for a new address.")
	default:
		p.session = rand.Text()
		reply(w, http.StatusOK, map[string]string{"session": p.session})
	}
}

// api turns call into a handler that requires the session key.
func api[T any](p *Page, call func(*http.Request) (T, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.mu.Lock()
		session := p.session
		p.mu.Unlock()
		if session == "" || !bears(r, session) {
			refuse(w, http.StatusUnauthorized, "Open the address that quorate printed. It works once, in one tab.")
			return
		}
		result, err := call(r)
		if trouble, ok := errors.AsType[*Trouble](err); ok {
			reply(w, http.StatusUnprocessableEntity, map[string]review.Text{"error": review.Text(trouble.Words), "detail": review.Text(OneLine(trouble.Cause))})
		} else if err != nil {
			refuse(w, http.StatusUnprocessableEntity, OneLine(err))
		} else {
			reply(w, http.StatusOK, result)
		}
	})
}

// OneLine returns the text of err, which may be several joined errors, on one line.
func OneLine(err error) string { return strings.ReplaceAll(err.Error(), "\n", "; ") }

func bears(r *http.Request, secret string) bool {
	return subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+secret)) == 1
}

func refuse(w http.ResponseWriter, status int, why string) {
	reply(w, status, map[string]review.Text{"error": review.Text(why)})
}

func reply[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // The browser has gone; nobody is left to tell.
}
