package inboxsvc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/inbox"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/inboxclient"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/witness"
)

// An Operator is the [approvals.Inbox] of a signer's operator. It works on the
// home alone, with or without a daemon, which finds each decision there.
type Operator struct {
	env   *party.Env
	heads *witness.Book
}

// NewOperator returns the Operator of a signer in an mpc or coordinator group.
func NewOperator(env *party.Env) (*Operator, error) {
	if env.Party.Role != group.RoleSigner {
		return nil, fault.Input(fmt.Errorf("this is the home of %s; only a signer approves or denies", env.Party))
	}
	return &Operator{env, witness.In(env.Home, env.Manifest.Epoch)}, nil
}

// List implements [approvals.Inbox]. A damaged record hides no other request.
func (o *Operator) List(context.Context) ([]*approvals.Waiting, error) {
	records, err := o.env.Inbox().Open()
	var open []*approvals.Waiting
	for _, r := range records {
		if o.check(r) == nil {
			open = append(open, o.waiting(r))
		}
	}
	if open == nil {
		return nil, err
	}
	return open, nil
}

// Get implements [approvals.Inbox].
func (o *Operator) Get(_ context.Context, id digest.Digest) (*approvals.Waiting, error) {
	r, err := o.open(id)
	if err != nil {
		return nil, err
	}
	return o.waiting(r), nil
}

// State returns how a request stands, open or ended, as far as this home knows.
func (o *Operator) State(_ context.Context, id digest.Digest) (*filed.State, error) {
	r, err := o.env.Inbox().Get(id)
	if err != nil {
		return nil, err
	}
	return o.state(r), nil
}

func (o *Operator) state(r *inbox.Record) *filed.State {
	return namedState(o.env, o.heads, r, r.Standing(o.env.Manifest, time.Now()))
}

// namedState has the names that this home knows: its own, and those in its heads.
func namedState(env *party.Env, heads *witness.Book, r *inbox.Record, o request.Outcome) *filed.State {
	s := inboxclient.StateOf(env.Manifest, &r.Dossier, o)
	if r.Manifest == env.Manifest.Hash() { // else the numbers may be others'
		s.Progress = s.Progress.Named(func(p group.Party) string {
			if p == env.Party {
				return env.Home.Name()
			}
			return heads.Name(p)
		})
	}
	return s
}

func (o *Operator) open(id digest.Digest) (*inbox.Record, error) {
	r, err := o.env.Inbox().Get(id)
	if err != nil {
		return nil, err
	}
	return r, o.check(r)
}

func (o *Operator) check(r *inbox.Record) error {
	if err := r.Standing(o.env.Manifest, time.Now()).Err(); err != nil {
		return err
	}
	return r.Verify(o.env.Manifest, time.Now())
}

func (o *Operator) waiting(r *inbox.Record) *approvals.Waiting {
	self := o.env.Party.Index
	return &approvals.Waiting{
		Request: r.Request, Progress: o.state(r).Progress,
		ByPolicy: r.Find(request.Allowance, self) != nil && r.Find(request.Approval, self) == nil,
		Message: func(ctx context.Context, use func(io.Reader) error) error {
			message, err := o.env.Inbox().Message(r)
			if err != nil {
				return err
			}
			return errors.Join(use(request.Stoppable(ctx, message.Open())), message.Close())
		},
	}
}

// Approve implements [approvals.Inbox].
func (o *Operator) Approve(ctx context.Context, id digest.Digest, own *request.Message) error {
	r, err := o.undecided(id)
	if err != nil {
		return err
	}
	if err := o.waiting(r).WithMessage(ctx, own, func(message io.Reader) error {
		_, err := o.env.Vet(ctx, &policy.Case{Request: r.Request, Approved: true}, message)
		return err
	}); err != nil {
		return err
	}
	return o.decide(ctx, r, request.Approval, "", auditEntry(o.env, r.Request, approving).With(audit.Allowed, "approved by the operator"))
}

// Deny implements [approvals.Inbox].
func (o *Operator) Deny(ctx context.Context, id digest.Digest, reason string) error {
	r, err := o.undecided(id)
	if err != nil {
		return err
	}
	entry := auditEntry(o.env, r.Request, approving).With(audit.Refused, approvals.Denial(reason))
	return o.decide(ctx, r, request.Denial, reason, entry)
}

func (o *Operator) undecided(id digest.Digest) (*inbox.Record, error) {
	r, err := o.open(id)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(r.Candidates(o.env.Manifest), o.env.Party.Index) {
		return nil, fault.Refused(fmt.Errorf("the client has asked other signers than %s", o.env.Party))
	}
	return r, o.waiting(r).CheckUndecided(o.env.Party)
}

// decide records a decision in the audit log, and only then where the gate looks.
func (o *Operator) decide(ctx context.Context, r *inbox.Record, act request.Act, reason string, entry audit.Entry) error {
	statement, err := act.Sign(r.Request, o.env.Party.Index, o.env.Identity, reason)
	if err != nil {
		return err
	}
	if err := o.env.Audit.Append(ctx, entry); err != nil {
		return err
	}
	if err = o.env.Inbox().Add(r, statement); errors.Is(err, fs.ErrExist) {
		err = fault.Refused(request.ErrRepeated)
	}
	if err != nil {
		o.env.Audit.Note(entry.Result(err))
	}
	return err
}
