package asyncsvc

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/party"
)

// ErrNoMessage reports papers that come without their message.
var ErrNoMessage = errors.New("the message is too long to come with this request; give your own copy to `quorate approve --message`")

// A Desk is where a signer reviews requests and decides. It keeps nothing but
// the signer's audit log, and needs a network only for Pending and its Client.
//
// Where a method takes a copy of the message, nil stands for the one in the papers.
type Desk struct {
	env    *party.Env
	client *Client
}

// NewDesk returns the desk of a signer in an async group.
func NewDesk(env *party.Env) (*Desk, error) {
	if err := CheckProfile(env.Manifest); err != nil {
		return nil, err
	}
	if env.Party.Role != group.RoleSigner {
		return nil, fault.Input(fmt.Errorf("this is the home of %s; only a signer approves or denies", env.Party))
	}
	return &Desk{env, NewClient(env.Manifest, env.Dial)}, nil
}

// Client reaches the servers as this signer.
func (d *Desk) Client() *Client { return d.client }

// Pending lists the open requests. It reads no messages, and leaves out any
// request whose signatures do not hold.
func (d *Desk) Pending(ctx context.Context) ([]*review.Sheet, error) {
	return eachOpen(ctx, d.client, func(ctx context.Context, id digest.Digest) (*review.Sheet, error) {
		papers, state, err := d.client.Papers(ctx, id, false)
		if err != nil {
			return nil, err
		}
		sheet := d.sheet(papers.Request)
		sheet.Progress = state.Progress
		return sheet, nil
	})
}

// sheet describes a verified request.
func (d *Desk) sheet(r *request.Request) *review.Sheet {
	s := &review.Sheet{
		ID: r.Hash().String(), Client: "unknown", ClientKey: r.Client.Fingerprint().String(),
		Reason: review.Text(r.Reason), Name: review.Text(r.Name), Context: review.Text(r.Context), Deadline: r.Deadline,
		Mode: d.env.Manifest.Params().Name, Size: r.Size, SHA256: hex.EncodeToString(r.SHA256[:]),
	}
	switch {
	case r.External:
		s.Mode, s.SHA256 = s.Mode+" of an external μ", ""
	case r.PreHash != mldsa.Pure:
		s.Mode = fmt.Sprintf("Hash%s with %s", s.Mode, r.PreHash)
	}
	client, err := d.env.Policy.Client(r.Client.Fingerprint())
	if client != nil {
		s.Client = review.Text(client.Name)
	}
	if err == nil {
		err = client.Allows(r)
	}
	if err != nil {
		s.Obstacle = review.Text(err.Error())
	}
	return s
}

// Review verifies the papers, and describes the message from the same reading
// in which it computes μ and compares it with the request's.
func (d *Desk) Review(ctx context.Context, papers *async.Papers, own *request.Message) (*review.Sheet, error) {
	if _, err := papers.Verify(d.env.Manifest); err != nil {
		return nil, err
	}
	r := papers.Request
	s := d.sheet(r)
	if r.External && own != nil {
		return nil, fault.Input(errors.New("this request is for an external μ, which Quorate cannot check against your copy; leave out --message"))
	}
	if r.External {
		s.Content = &review.Content{
			Kind:     review.KindUnseen,
			Fields:   []review.Field{{Name: "μ", Value: review.Text(hex.EncodeToString(r.Mu[:]))}},
			Warnings: []string{"The client sent only μ. It could stand for any message, under any context."},
		}
		return s, nil
	}
	err := WithMessage(ctx, papers, own, func(message io.Reader) error {
		var capture review.Capture
		err := r.CheckMessage(d.env.Manifest, io.TeeReader(message, &capture))
		if err == nil {
			s.Content = new(capture.Content())
		}
		return err
	})
	if errors.Is(err, ErrNoMessage) {
		s.Content, s.Obstacle = &review.Content{Kind: review.KindUnseen}, cmp.Or(s.Obstacle, review.Text(err.Error()))
	} else if err != nil {
		return nil, err
	}
	return s, nil
}

// WithMessage gives use the signer's own copy of a message, or else the one that
// comes with the papers. use must check it, and may be called for each server.
func WithMessage(ctx context.Context, papers *async.Papers, own *request.Message, use func(io.Reader) error) error {
	switch {
	case own != nil:
		return use(request.Stoppable(ctx, own.Open()))
	case papers.Stream != nil:
		return papers.Stream(ctx, use)
	case papers.Message == nil && !papers.Request.External:
		return fault.Refused(ErrNoMessage)
	}
	return use(request.Bytes(papers.Message).Open())
}

// Approve applies the signer's policy, computes μ from the message, records the
// decision, and only then seals the share.
func (d *Desk) Approve(ctx context.Context, papers *async.Papers, own *request.Message) (*async.Envelope, error) {
	call, err := papers.Verify(d.env.Manifest)
	if err != nil {
		return nil, err
	}
	var admission *party.Admission
	if err := WithMessage(ctx, papers, own, func(message io.Reader) (err error) {
		admission, err = d.env.Admit(ctx, papers.Request, message)
		return err
	}); err != nil {
		return nil, err
	}
	decision, err := call.Approve(d.secrets())
	admission.Finish(err)
	if err != nil {
		return nil, err
	}
	return &async.Envelope{Request: papers.Request.Hash(), Decision: decision}, nil
}

// Deny records and signs a denial.
func (d *Desk) Deny(ctx context.Context, papers *async.Papers, reason string) (*async.Envelope, error) {
	call, err := papers.Verify(d.env.Manifest)
	if err != nil {
		return nil, err
	}
	decision, err := call.Deny(d.secrets(), reason)
	if err != nil {
		return nil, err
	}
	entry := auditEntry(d.env, papers.Request)
	if err := d.env.Audit.Append(ctx, entry.With(audit.Refused, fmt.Sprintf("denied by the operator: %q", reason))); err != nil {
		return nil, err
	}
	return &async.Envelope{Request: papers.Request.Hash(), Decision: decision}, nil
}

func (d *Desk) secrets() *group.Secrets {
	return &group.Secrets{Party: d.env.Party, Identity: d.env.Identity, Share: d.env.Share}
}

// CheckUndecided returns an error if the servers have this signer's answer.
func (d *Desk) CheckUndecided(p *review.Progress) error {
	self := d.env.Party.Index
	switch {
	case slices.Contains(p.Approved, self):
		return refusef("%w: %s has approved this request", async.ErrRepeated, d.env.Party)
	case slices.ContainsFunc(p.Denied, func(n review.Note) bool { return n.Signer == self }):
		return refusef("%w: %s has denied this request", async.ErrRepeated, d.env.Party)
	}
	return nil
}
