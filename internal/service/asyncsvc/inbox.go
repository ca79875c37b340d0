package asyncsvc

import (
	"context"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/filed"
)

// Inbox returns the requests that wait on the servers, for a person to decide.
func (a *Approver) Inbox() approvals.Inbox { return inbox{a} }

// An inbox fetches a request anew at each step. Its id is its hash, so what is
// approved is what was shown.
type inbox struct{ approver *Approver }

func (in inbox) List(ctx context.Context) ([]*approvals.Waiting, error) {
	return filed.EachOpen(ctx, in.approver.client, func(ctx context.Context, id digest.Digest) (*approvals.Waiting, error) {
		return in.get(ctx, id, false)
	})
}

func (in inbox) Get(ctx context.Context, id digest.Digest) (*approvals.Waiting, error) {
	return in.get(ctx, id, true)
}

func (in inbox) get(ctx context.Context, id digest.Digest, withMessage bool) (*approvals.Waiting, error) {
	papers, state, err := in.approver.client.Papers(ctx, id, withMessage)
	if err != nil {
		return nil, err
	}
	w := waiting(papers)
	w.Progress = state.Progress
	return w, nil
}

func (in inbox) Approve(ctx context.Context, id digest.Digest, own *request.Message) error {
	papers, _, err := in.approver.client.Papers(ctx, id, own == nil)
	if err != nil {
		return err
	}
	e, err := in.approver.Approve(ctx, papers, own)
	if err == nil {
		_, err = in.approver.client.Deliver(ctx, e)
	}
	return err
}

func (in inbox) Deny(ctx context.Context, id digest.Digest, reason string) error {
	papers, _, err := in.approver.client.Papers(ctx, id, false)
	if err != nil {
		return err
	}
	e, err := in.approver.Deny(ctx, papers, reason)
	if err == nil {
		_, err = in.approver.client.Deliver(ctx, e)
	}
	return err
}
