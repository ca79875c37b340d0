package asyncsvc

import (
	"context"
	"errors"
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/witnesssvc"
)

// Inbox returns the requests that wait on the servers, for a person to decide.
func (a *Approver) Inbox() approvals.Inbox { return inbox{a} }

// Deliver sends this signer's decision on r. The audit log has the decision by
// then, so it is also told if the servers do not take it.
func (a *Approver) Deliver(ctx context.Context, r *request.Request, e *async.Envelope) (*review.Progress, error) {
	progress, err := a.client.Deliver(ctx, e)
	if err == nil {
		witnesssvc.ShowOnce(ctx, a.env) // the signer may run no daemon
		return progress, nil
	}
	what := "the servers did not confirm the decision"
	if errors.Is(err, fault.ErrRefused) {
		what = "the servers refused the decision"
	}
	entry := auditEntry(a.env, r).Result(fmt.Errorf("%s: %w", what, err))
	entry.Operation = approvals.Delivering
	return nil, errors.Join(err, a.env.Audit.Append(context.WithoutCancel(ctx), entry))
}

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

func (in inbox) State(ctx context.Context, id digest.Digest) (*filed.State, error) {
	return in.approver.client.State(ctx, id)
}

// undecided fetches a request that this signer has yet to answer.
func (in inbox) undecided(ctx context.Context, id digest.Digest, withMessage bool) (*async.Papers, error) {
	papers, state, err := in.approver.client.Papers(ctx, id, withMessage)
	if err != nil {
		return nil, err
	}
	return papers, (&approvals.Waiting{Progress: state.Progress}).CheckUndecided(in.approver.env.Party)
}

func (in inbox) Approve(ctx context.Context, id digest.Digest, own *request.Message) error {
	papers, err := in.undecided(ctx, id, own == nil)
	if err != nil {
		return err
	}
	e, err := in.approver.Approve(ctx, papers, own)
	if err == nil {
		_, err = in.approver.Deliver(ctx, papers.Request, e)
	}
	return err
}

func (in inbox) Deny(ctx context.Context, id digest.Digest, reason string) error {
	papers, err := in.undecided(ctx, id, false)
	if err != nil {
		return err
	}
	e, err := in.approver.Deny(ctx, papers, reason)
	if err == nil {
		_, err = in.approver.Deliver(ctx, papers.Request, e)
	}
	return err
}
