// Package transit serves the signing part of the OpenBao and Vault transit API
// for ML-DSA keys, so that their clients work unchanged. See docs/transit.md.
//
// It ignores the fields that those servers ignore for ML-DSA, and refuses others
// by name: a caller must never get another kind of signature than it asked for.
package transit

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"uuid"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/frontdoor"
)

// Limits, which docs/transit.md states.
const (
	maxBody    = 32 << 20
	maxBatch   = 256
	batchWidth = 8 // signatures of one batch at once
)

// A Dialect is whose names describe a key.
type Dialect string

const (
	OpenBao Dialect = "openbao"
	Vault   Dialect = "vault"
)

// Config says how a handler serves its door's keys.
type Config struct {
	Mount   string // a key is at /v1/MOUNT/keys/NAME
	Dialect Dialect
	Tokens  Tokens
}

type handler struct {
	Config
	door *frontdoor.Door
}

var mountPath = regexp.MustCompile(`^\w[\w.-]*(/\w[\w.-]*)*$`)

// NewHandler returns the API's handler.
func NewHandler(door *frontdoor.Door, c Config) (http.Handler, error) {
	c.Mount, c.Dialect = strings.Trim(c.Mount, "/"), Dialect(strings.ToLower(string(c.Dialect)))
	switch {
	case len(c.Tokens) == 0:
		return nil, fault.Input(errors.New("the transit API needs at least one token"))
	case !mountPath.MatchString(c.Mount):
		return nil, fault.Input(errors.New("the mount may hold only letters, digits, and _.-/ between them"))
	case c.Dialect != OpenBao && c.Dialect != Vault:
		return nil, fault.Input(fmt.Errorf("%q is no dialect; use %s or %s", c.Dialect, OpenBao, Vault))
	}
	return &handler{c, door}, nil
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
	err := h.serve(w, r)
	if err == nil {
		return
	}
	status := statusOf(err)
	h.door.Failed(r.RemoteAddr, strconv.Itoa(status), err)
	respond(w, status, struct {
		Errors []string `json:"errors"`
	}{[]string{strings.ToValidUTF8(err.Error(), "?")}})
}

// statusOf keeps 5xx, which clients retry, for what may pass by itself.
func statusOf(err error) int {
	if e, ok := errors.AsType[*statusError](err); ok {
		return e.status
	}
	switch outcome := frontdoor.OutcomeOf(err); {
	case errors.Is(err, frontdoor.ErrTooLarge):
		return http.StatusRequestEntityTooLarge
	case errors.Is(err, frontdoor.ErrBusy):
		return http.StatusTooManyRequests
	case outcome == frontdoor.Invalid:
		return http.StatusBadRequest
	case outcome == frontdoor.Refused:
		return http.StatusForbidden
	}
	return http.StatusServiceUnavailable
}

func (h *handler) serve(w http.ResponseWriter, r *http.Request) error {
	if serveStatus(w, r) {
		return nil
	}
	if !h.Tokens.allow(r) {
		return failure(http.StatusForbidden, "permission denied")
	}
	for _, name := range []string{"X-Vault-Namespace", "X-Vault-Wrap-TTL", "X-Vault-MFA"} {
		if r.Header.Get(name) != "" {
			return invalid("the header %s is not supported", name)
		}
	}
	if r.URL.Path == "/v1/auth/token/lookup-self" {
		return h.describeToken(w, r)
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
	frontdoor.Respond(w, status, "application/json", body)
}
