package approvals

import (
	"context"
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/service/approvals/approvalpage"
	"github.com/quorate/quorate/internal/service/approvals/review"
)

// Page opens the approvers' page for this signer on a loopback address.
func (v *Reviewer) Page(address string) (*approvalpage.Page, error) {
	m := v.env.Manifest
	return approvalpage.Listen(address, pageApprover{v}, approvalpage.Owner{
		Signer: v.env.Party.Index,
		Key:    fmt.Sprintf("key %s, %d of %d", m.KeyID().Short(), m.Threshold, m.Signers()),
	})
}

// A pageApprover is a Reviewer that takes ids as the page sends them.
type pageApprover struct{ *Reviewer }

func parseID(text string) (id digest.Digest, err error) {
	err = id.UnmarshalText([]byte(text))
	return id, err
}

func (p pageApprover) Review(ctx context.Context, text string) (*review.Sheet, error) {
	id, err := parseID(text)
	if err != nil {
		return nil, err
	}
	w, err := p.inbox.Get(ctx, id)
	if err != nil {
		return nil, err
	}
	return p.Reviewer.Review(ctx, w, nil)
}

func (p pageApprover) Approve(ctx context.Context, text string) error {
	id, err := parseID(text)
	if err != nil {
		return err
	}
	return p.inbox.Approve(ctx, id, nil)
}

func (p pageApprover) Deny(ctx context.Context, text, reason string) error {
	id, err := parseID(text)
	if err != nil {
		return err
	}
	return p.inbox.Deny(ctx, id, reason)
}
