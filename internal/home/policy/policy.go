// Package policy reads a party's policy.toml and decides which requests the
// party serves. Every party has its own, so one operator's mistake or malice
// does not decide for the group. See docs/policy.md.
package policy

import (
	"errors"
	"fmt"
	"regexp"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/policy/kind"
	"github.com/quorate/quorate/internal/pki/attestation"
)

// Policy is one reading of a policy file. It does not change.
type Policy struct {
	Clients []*Client // by name, revoked ones included

	// AutoRefresh lets a daemon consent to a refresh without its operator.
	// Nothing lets it consent to a reshare, which can give the key away.
	AutoRefresh bool

	// Attestation is what the coordinator must prove. It is nil if nothing.
	Attestation *attestation.Requirement

	shared        Rules // those of [sign]
	byFingerprint map[digest.Digest]*Client
}

// Client is an identity that the policy names, and the rules that bind it.
type Client struct {
	Name        string
	Fingerprint digest.Digest
	Revoked     bool
	Rules
}

// Rules say what a client may have signed.
type Rules struct {
	Contexts   []string // nil allows any
	MaxSize    Size
	Rate       Rate
	ExternalMu bool

	Command        []string // a program that may refuse a request, and its arguments
	CommandTimeout time.Duration

	// Person has a signer take part only in what its operator has approved.
	Person bool
	// Kinds has the kinds of message allowed, and whether each needs a person.
	// nil allows any.
	Kinds map[kind.Kind]bool

	// AutoApprove lets the signer daemon of an async group approve, without a
	// person, what the other rules allow.
	AutoApprove bool
}

// Each refusal has its own error. Their texts go to the client.
var (
	ErrUnknownClient = errors.New("the client is not in this party's policy")
	ErrRevoked       = errors.New("the client is revoked")
	ErrContext       = errors.New("the policy does not allow this context")
	ErrKind          = errors.New("the policy does not allow this kind of message")
	ErrSize          = errors.New("the message is larger than the policy allows")
	ErrRate          = errors.New("the client is over its rate limit")
	ErrExternalMu    = errors.New("the policy does not allow external μ")
	ErrCommand       = errors.New("the policy's command refused the request")
)

// Client returns the client with the given fingerprint. A revoked client is
// returned too, with an error, so that the refusal can be recorded by name.
func (p *Policy) Client(fingerprint digest.Digest) (*Client, error) {
	c := p.byFingerprint[fingerprint]
	switch {
	case c == nil:
		return nil, fmt.Errorf("%w; its operator can run `quorate client add` with the fingerprint %s", ErrUnknownClient, fingerprint)
	case c.Revoked:
		return c, ErrRevoked
	}
	return c, nil
}

var clientName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$`)

// CheckName reports whether name can be a client's.
func CheckName(name string) error {
	if !clientName.MatchString(name) {
		return fmt.Errorf("%.80q cannot name a client: use up to 64 letters, digits, - and _", name)
	}
	return nil
}
