// Package transit serves the signing part of the OpenBao and Vault transit API
// for one ML-DSA key, so that their clients work unchanged. It runs on the
// client's side of a group, and holds no share. See docs/transit.md.
//
// Where OpenBao ignores a field that does not apply, this package refuses it by
// name: a caller must never get another kind of signature than it asked for.
package transit

import (
	"context"
	"crypto"
	"crypto/mldsa"
	"encoding/json/v2"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"regexp"
	"strings"
	"time"
	"uuid"

	"github.com/quorate/quorate/internal/base/fault"
)

// Limits, which docs/transit.md states.
const (
	maxBody     = 32 << 20
	maxBatch    = 256
	maxRequests = 16 // at work at once; others wait their turn
	batchWidth  = 8  // signatures of one batch at once
	bodyTimeout = 30 * time.Second
)

// Config says what a handler serves.
type Config struct {
	Mount, Name string // the key is at /v1/MOUNT/keys/NAME
	Tokens      Tokens
	Key         *mldsa.PublicKey

	// Signer returns Key's signer, which gives up when ctx ends.
	Signer  func(ctx context.Context) crypto.Signer
	Timeout time.Duration // for one request
	Logger  *slog.Logger
}

type handler struct {
	Config
	started time.Time
	turns   chan struct{}
}

var (
	keyName   = regexp.MustCompile(`^\w([\w.-]*\w)?$`)
	mountPath = regexp.MustCompile(`^\w[\w.-]*(/\w[\w.-]*)*$`)
)

// NewHandler returns the API's handler.
func NewHandler(c Config) (http.Handler, error) {
	c.Mount = strings.Trim(c.Mount, "/")
	switch {
	case len(c.Tokens) == 0:
		return nil, fault.Input(errors.New("the transit API needs at least one token"))
	case !keyName.MatchString(c.Name), !mountPath.MatchString(c.Mount):
		return nil, fault.Input(errors.New("the key's name and the mount may hold only letters, digits, and _.- between them"))
	case c.Timeout <= 0:
		return nil, fault.Input(errors.New("the timeout must be positive"))
	}
	return &handler{Config: c, started: time.Now().UTC().Truncate(time.Second), turns: make(chan struct{}, maxRequests)}, nil
}

// statusError is an error with its HTTP status.
type statusError struct {
	status  int
	message string
}

func (e *statusError) Error() string { return e.message }

func failure(status int, format string, args ...any) error {
	return &statusError{status, fmt.Sprintf(format, args...)}
}

func invalid(format string, args ...any) error {
	return failure(http.StatusBadRequest, format, args...)
}

// unsupported is 405, not 404, which the Go client turns into an empty success.
func unsupported(r *http.Request) error {
	return failure(http.StatusMethodNotAllowed,
		"unsupported operation: %.20s %.200s; quorate only reads the key, exports its public key, signs and verifies", r.Method, r.URL.Path)
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), h.Timeout)
	defer cancel()
	err := h.serve(w, r.WithContext(ctx))
	if err == nil {
		h.Logger.Debug("served", "peer", r.RemoteAddr, "path", r.URL.Path)
		return
	}
	status := statusOf(err)
	h.Logger.Warn("refused", "peer", r.RemoteAddr, "status", status, "error", err)
	respond(w, status, struct {
		Errors []string `json:"errors"`
	}{[]string{strings.ToValidUTF8(err.Error(), "?")}})
}

// statusOf keeps 5xx, which clients retry, for what may pass by itself.
func statusOf(err error) int {
	if e, ok := errors.AsType[*statusError](err); ok {
		return e.status
	}
	switch {
	case errors.Is(err, fault.ErrNoQuorum):
		return http.StatusServiceUnavailable
	case errors.Is(err, fault.ErrInput):
		return http.StatusBadRequest
	case errors.Is(err, fault.ErrRefused):
		return http.StatusForbidden
	}
	return http.StatusServiceUnavailable
}

func (h *handler) serve(w http.ResponseWriter, r *http.Request) error {
	// This also bounds the wait for a body that an early refusal leaves unread.
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(bodyTimeout))
	if !h.Tokens.allow(r) {
		return failure(http.StatusForbidden, "permission denied")
	}
	for _, name := range []string{"X-Vault-Namespace", "X-Vault-Wrap-TTL", "X-Vault-MFA"} {
		if r.Header.Get(name) != "" {
			return invalid("the header %s is not supported", name)
		}
	}
	path, ok := strings.CutPrefix(r.URL.Path, "/v1/"+h.Mount+"/")
	if !ok {
		return unsupported(r)
	}
	parts := strings.Split(strings.TrimSuffix(path, "/"), "/")
	switch r.Method {
	case http.MethodGet, "LIST":
		return h.read(w, r, parts)
	case http.MethodPost, http.MethodPut:
		return h.write(w, r, parts)
	}
	return unsupported(r)
}

// envelope is what OpenBao wraps every result in.
type envelope[T any] struct {
	RequestID     string    `json:"request_id"`
	LeaseID       string    `json:"lease_id"`
	Renewable     bool      `json:"renewable"`
	LeaseDuration int       `json:"lease_duration"`
	Data          T         `json:"data"`
	WrapInfo      *struct{} `json:"wrap_info"`
	Warnings      *struct{} `json:"warnings"`
	Auth          *struct{} `json:"auth"`
}

func succeed[T any](w http.ResponseWriter, data T) error {
	respond(w, http.StatusOK, envelope[T]{RequestID: uuid.New().String(), Data: data})
	return nil
}

func respond[T any](w http.ResponseWriter, status int, body T) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(bodyTimeout))
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.MarshalWrite(w, body) // fails only if the client has gone
}
