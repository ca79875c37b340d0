// Package approvals shows a signer's operator the requests that wait for a
// decision, in a terminal or on a page. It knows no profile: an [Inbox] says
// where requests wait, and what a decision consists of.
package approvals

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
)

// An Inbox is a profile's side of approving, for one signer. A request's id is
// its hash.
type Inbox interface {
	// List returns the open requests, oldest first, and need not bring their
	// messages. It leaves out any whose signatures do not hold.
	List(ctx context.Context) ([]*Waiting, error)
	// Get returns one open request, with its message if that is kept.
	Get(ctx context.Context, id digest.Digest) (*Waiting, error)
	// State returns how a request stands, open or ended.
	State(ctx context.Context, id digest.Digest) (*filed.State, error)
	// Approve applies the signer's policy, checks the message, and sends the
	// approval. own is the signer's copy of the message, or nil for the kept one.
	Approve(ctx context.Context, id digest.Digest, own *request.Message) error
	Deny(ctx context.Context, id digest.Digest, reason string) error
}

// Waiting is an open request whose signatures have been verified.
type Waiting struct {
	Request *request.Request
	// Progress is nil if the request came from a file.
	Progress *review.Progress
	// ByPolicy says that Progress counts this signer only since it needs no person.
	ByPolicy bool
	// Message, if one comes with the request, hands it to use unchecked. It calls
	// use again if that fails and there is another copy to try.
	Message func(ctx context.Context, use func(io.Reader) error) error
}

// CheckUndecided returns an error if the signer is known to have answered.
func (w *Waiting) CheckUndecided(self group.Party) error {
	switch p := w.Progress; {
	case p == nil:
	case slices.Contains(p.Approved, self.Index) && !w.ByPolicy:
		return fault.Refused(fmt.Errorf("%w: %s has approved this request", request.ErrRepeated, self))
	case slices.ContainsFunc(p.Denied, func(n review.Note) bool { return n.Signer == self.Index }):
		return fault.Refused(fmt.Errorf("%w: %s has denied this request", request.ErrRepeated, self))
	}
	return nil
}

// ErrNoMessage reports a request that comes without its message.
var ErrNoMessage = errors.New("the message is too long to come with this request; give your own copy to `quorate approve --message`")

// WithMessage gives use the signer's own copy of the message, or else the one
// that comes with the request. use must check it, and may be called for each copy.
func (w *Waiting) WithMessage(ctx context.Context, own *request.Message, use func(io.Reader) error) error {
	switch {
	case own != nil:
		return use(request.Stoppable(ctx, own.Open()))
	case w.Message != nil:
		return w.Message(ctx, use)
	case w.Request.External:
		return use(request.Bytes(nil).Open())
	}
	return fault.Refused(ErrNoMessage)
}
