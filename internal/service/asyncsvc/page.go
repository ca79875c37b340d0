package asyncsvc

import (
	"context"
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals/approvalpage"
	"github.com/quorate/quorate/internal/service/approvals/review"
)

// Page opens the approvers' page for this desk on a loopback address.
func (d *Desk) Page(address string) (*approvalpage.Page, error) {
	m := d.env.Manifest
	return approvalpage.Listen(address, pageDesk{d}, approvalpage.Approver{
		Signer: d.env.Party.Index,
		Key:    fmt.Sprintf("key %s, %d of %d", m.KeyID().Short(), m.Threshold, m.Signers()),
	})
}

// A pageDesk fetches a request anew at each step. Its id is its hash, so what is
// approved is what was shown.
type pageDesk struct{ desk *Desk }

func (p pageDesk) papers(ctx context.Context, text string, withMessage bool) (*async.Papers, *State, error) {
	var id digest.Digest
	if err := id.UnmarshalText([]byte(text)); err != nil {
		return nil, nil, err
	}
	return p.desk.client.Papers(ctx, id, withMessage)
}

func (p pageDesk) Pending(ctx context.Context) ([]*review.Sheet, error) { return p.desk.Pending(ctx) }

func (p pageDesk) Review(ctx context.Context, id string) (*review.Sheet, error) {
	papers, state, err := p.papers(ctx, id, true)
	if err != nil {
		return nil, err
	}
	sheet, err := p.desk.Review(ctx, papers, nil)
	if err != nil {
		return nil, err
	}
	sheet.Progress = state.Progress
	return sheet, nil
}

func (p pageDesk) Approve(ctx context.Context, id string) error {
	papers, _, err := p.papers(ctx, id, true)
	if err != nil {
		return err
	}
	e, err := p.desk.Approve(ctx, papers, nil)
	if err == nil {
		_, err = p.desk.client.Deliver(ctx, e)
	}
	return err
}

func (p pageDesk) Deny(ctx context.Context, id, reason string) error {
	papers, _, err := p.papers(ctx, id, false)
	if err != nil {
		return err
	}
	e, err := p.desk.Deny(ctx, papers, reason)
	if err == nil {
		_, err = p.desk.client.Deliver(ctx, e)
	}
	return err
}
