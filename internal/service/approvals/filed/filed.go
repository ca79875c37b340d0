// Package filed has the limits and the words that all profiles share for a
// request that waits for approval. See docs/approvals.md.
package filed

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/review"
)

// The limits that docs/approvals.md states, for each party that keeps requests.
const (
	MaxOpen          = 256 // open requests
	MaxOpenPerClient = 64  // of them, from one client

	// MaxHeld bounds the bytes of their messages of up to MaxShort, and MaxHeldLong
	// those of the longer ones, so that neither kind crowds out the other. One
	// client may have half of each.
	MaxShort, MaxHeld, MaxHeldLong = 64 << 20, 1 << 30, 16 << 30

	// DefaultWindow is how long people have to approve, if the client does not say.
	DefaultWindow = 24 * time.Hour
	// KeepEnded is how long after its deadline a request's ending can be fetched.
	KeepEnded = 7 * 24 * time.Hour
	// MaxEndedPerClient is how many of one client's ended requests are kept. The
	// earliest to end go first, at the next sweep.
	MaxEndedPerClient = 1024
)

// A Keeper is the parties that keep a group's requests, as a client or a signer
// sees them: a client its own requests, and a signer all. An id is a request's hash.
type Keeper interface {
	// List returns the open requests, oldest first.
	List(ctx context.Context) ([]digest.Digest, error)
	// State returns how a request stands, open or ended.
	State(ctx context.Context, id digest.Digest) (*State, error)
	// Wait returns the state in which a request ends, and shows those before it.
	Wait(ctx context.Context, from *State, show func(*State)) (*State, error)
	Cancel(ctx context.Context, id digest.Digest) error
}

// A State is how a request stands.
type State struct {
	ID string `json:"id"`
	// AuditName is the shorter name that the parties' audit logs also give it.
	AuditName string           `json:"audit_name"`
	Outcome   request.Outcome  `json:"state"`
	Name      review.Text      `json:"name"`
	Deadline  time.Time        `json:"deadline"`
	Progress  *review.Progress `json:"progress"`
	// Detail says why the outcome is failed.
	Detail review.Text `json:"detail,omitempty"`
	// Signature has been verified against the request. Signers made it.
	Signature []byte `json:"-"`
	Signers   []int  `json:"signers,omitempty"`

	Request *request.Request `json:"-"`
}

// NewState returns a state that still lacks its detail or signature.
func NewState(r *request.Request, o request.Outcome, p *review.Progress) *State {
	return &State{ID: r.Hash().String(), AuditName: r.ID.String(), Outcome: o, Name: review.Text(r.Name), Deadline: r.Deadline, Progress: p, Request: r}
}

// Ending says why the request takes nothing more. It is nil for an open one.
func (s *State) Ending() error {
	if s.Outcome == request.Failed {
		return fmt.Errorf("%w: %s", s.Outcome.Err(), s.Detail)
	}
	return s.Outcome.Err()
}

// Err says why a request ended without a signature. It is nil for any other.
func (s *State) Err() error {
	if s.Outcome == request.Open || s.Signature != nil {
		return nil
	}
	err := fmt.Errorf("%w; it had %s", s.Ending(), s.Progress)
	if s.Outcome != request.Denied {
		return err
	}
	var by []fault.Refusal
	for _, note := range s.Progress.Denied {
		by = append(by, fault.Refusal{Party: group.Signer(note.Signer).String(), Reason: textfile.Visible(string(note.Reason))})
	}
	return fault.Denied(err, by...)
}

// ParseID reads a request's id off the wire.
func ParseID(b []byte) (digest.Digest, error) {
	if len(b) != digest.Size {
		return digest.Digest{}, fault.Input(fmt.Errorf("a request's id has %d bytes, not %d", digest.Size, len(b)))
	}
	return digest.Digest(b), nil
}

// minPrefix is the fewest digits by which an open request may be named.
const minPrefix = 8

// Resolve reads an id, or the first digits of one that list returns.
func Resolve(ctx context.Context, text string, list func(context.Context) ([]digest.Digest, error)) (digest.Digest, error) {
	var id digest.Digest
	prefix := strings.ToLower(strings.TrimSpace(text))
	if id.UnmarshalText([]byte(prefix)) == nil {
		return id, nil
	}
	if len(prefix) < minPrefix || len(prefix) > 2*digest.Size || strings.Trim(prefix, "0123456789abcdef") != "" {
		return id, fault.Input(fmt.Errorf("%.80q is no request id; give its %d hexadecimal digits, or at least the first %d", text, 2*digest.Size, minPrefix))
	}
	ids, err := list(ctx)
	if err != nil {
		return id, err
	}
	switch ids = slices.DeleteFunc(ids, func(id digest.Digest) bool { return !strings.HasPrefix(id.String(), prefix) }); len(ids) {
	case 0:
		return id, fault.Refused(fmt.Errorf("no open request has an id that starts with %s; give the whole id of one that has ended", prefix))
	case 1:
		return ids[0], nil
	default:
		return id, fault.Input(fmt.Errorf("%d open requests have an id that starts with %s; give more of it", len(ids), prefix))
	}
}

// EachOpen calls get for the open requests, several at a time. It leaves out one
// that is refused, as one that has just ended or is forged would be.
func EachOpen[T any](ctx context.Context, k Keeper, get func(context.Context, digest.Digest) (*T, error)) ([]*T, error) {
	ids, err := k.List(ctx)
	if err != nil {
		return nil, err
	}
	results := make([]*T, len(ids))
	var getting errgroup.Group
	getting.SetLimit(MaxOpenPerClient)
	for i, id := range ids {
		getting.Go(func() (err error) {
			if results[i], err = get(ctx, id); errors.Is(err, fault.ErrRefused) {
				return nil
			}
			return err
		})
	}
	if err := getting.Wait(); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(results, func(r *T) bool { return r == nil }), nil
}
