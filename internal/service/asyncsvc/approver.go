package asyncsvc

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/receiptsvc"
)

// An Approver makes a signer's decisions (step 3). It keeps nothing but the
// signer's audit log, and needs a network only for its Client and its Inbox.
//
// Where a method takes a copy of the message, nil stands for the one in the papers.
type Approver struct {
	env    *party.Env
	client *asyncclient.Client
}

// NewApprover returns the Approver of a signer in an async group.
func NewApprover(env *party.Env) (*Approver, error) {
	if err := asyncclient.CheckProfile(env.Manifest); err != nil {
		return nil, err
	}
	if env.Party.Role != group.RoleSigner {
		return nil, fault.Input(fmt.Errorf("this is the home of %s; only a signer approves or denies", env.Party))
	}
	return &Approver{env, asyncclient.New(env.Manifest, env.Dial)}, nil
}

// Client reaches the servers as this signer.
func (a *Approver) Client() *asyncclient.Client { return a.client }

// Check verifies papers from anywhere, and returns them as a person reviews them.
func (a *Approver) Check(papers *async.Papers) (*approvals.Waiting, error) {
	if _, err := papers.Verify(a.env.Manifest); err != nil {
		return nil, err
	}
	return waiting(papers), nil
}

// waiting takes papers that have been verified.
func waiting(papers *async.Papers) *approvals.Waiting {
	w := &approvals.Waiting{Request: papers.Request, Message: papers.Stream}
	if papers.Message != nil && papers.Stream == nil {
		w.Message = func(_ context.Context, use func(io.Reader) error) error {
			return use(request.Bytes(papers.Message).Open())
		}
	}
	return w
}

// Approve is the operator's approval. It applies the signer's policy, computes μ
// from the message, records the decision, and only then seals the share.
func (a *Approver) Approve(ctx context.Context, papers *async.Papers, own *request.Message) (*async.Envelope, error) {
	return a.approve(ctx, papers, own, a.env.AdmitInPerson)
}

// ApproveUnasked is Approve where no person has seen the request. It refuses one
// for which the policy asks for a person.
func (a *Approver) ApproveUnasked(ctx context.Context, papers *async.Papers, own *request.Message) (*async.Envelope, error) {
	return a.approve(ctx, papers, own, a.env.Admit)
}

func (a *Approver) approve(ctx context.Context, papers *async.Papers, own *request.Message,
	admit func(context.Context, *request.Request, io.Reader) (*party.Admission, error),
) (*async.Envelope, error) {
	call, err := papers.Verify(a.env.Manifest)
	if err != nil {
		return nil, err
	}
	var admission *party.Admission
	if err := waiting(papers).WithMessage(ctx, own, func(message io.Reader) (err error) {
		admission, err = admit(ctx, papers.Request, message)
		return err
	}); err != nil {
		return nil, err
	}
	e := &async.Envelope{Request: papers.Request.Hash()}
	if e.Decision, err = call.Approve(a.secrets()); err == nil && papers.Request.ID.WantsReceipt() {
		e.Statement, err = receiptsvc.State(a.env, papers.Request, time.Now(), admission.Person)
	}
	if err != nil {
		// Only a failure is a result: the signer never learns whether its approval was used.
		admission.Finish(err)
		return nil, err
	}
	if err := a.env.Kept().Handed(ctx, papers.Request.SHA256); err != nil {
		a.env.Log.Warn("cannot drop the CRLs that a later one covers", "error", err)
	}
	return e, nil
}

// Deny records and signs a denial.
func (a *Approver) Deny(ctx context.Context, papers *async.Papers, reason string) (*async.Envelope, error) {
	call, err := papers.Verify(a.env.Manifest)
	if err != nil {
		return nil, err
	}
	decision, err := call.Deny(a.secrets(), reason)
	if err != nil {
		return nil, err
	}
	entry := auditEntry(a.env, papers.Request)
	if err := a.env.Audit.Append(ctx, entry.With(audit.Refused, approvals.Denial(reason))); err != nil {
		return nil, err
	}
	return &async.Envelope{Request: papers.Request.Hash(), Decision: decision}, nil
}

func (a *Approver) secrets() *group.Secrets {
	return &group.Secrets{Party: a.env.Party, Identity: a.env.Identity, Share: a.env.Share}
}
