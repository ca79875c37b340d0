package approvals

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/policy/kind"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/party"
)

// A Reviewer describes requests as one signer's manifest and policy see them.
type Reviewer struct {
	env   *party.Env
	inbox Inbox
}

// NewReviewer returns the Reviewer of a signer, whose requests wait in inbox.
func NewReviewer(env *party.Env, inbox Inbox) *Reviewer { return &Reviewer{env, inbox} }

// Pending describes the open requests. It reads no messages.
func (v *Reviewer) Pending(ctx context.Context) ([]*review.Sheet, error) {
	open, err := v.inbox.List(ctx)
	if err != nil {
		return nil, err
	}
	sheets, batches := make([]*review.Sheet, len(open)), batchNames(open)
	for i, w := range open {
		sheets[i] = v.sheet(w)
		sheets[i].Batch = batches[w.Request.Hash()]
	}
	return sheets, nil
}

// sheet describes a request but for its message.
func (v *Reviewer) sheet(w *Waiting) *review.Sheet {
	r := w.Request
	s := &review.Sheet{
		ID: r.Hash().String(), Client: "unknown", ClientKey: r.Client.Fingerprint().String(),
		Reason: review.Text(r.Reason), Name: review.Text(r.Name), Context: review.Text(r.Context), Deadline: r.Deadline,
		Mode: v.env.Manifest.Params().Name, Size: r.Size, SHA256: hex.EncodeToString(r.SHA256[:]), Progress: w.Progress, ByPolicy: w.ByPolicy,
	}
	switch {
	case r.External:
		s.Mode, s.SHA256 = s.Mode+" of an external μ", ""
	case r.PreHash != mldsa.Pure:
		s.Mode = fmt.Sprintf("Hash%s with %s", s.Mode, r.PreHash)
	}
	client, err := v.env.Policy.Client(r.Client.Fingerprint())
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

// Review describes the message from the same reading in which it computes μ and
// compares it with the request's. own is the signer's copy of it, or nil.
func (v *Reviewer) Review(ctx context.Context, w *Waiting, own *request.Message) (*review.Sheet, error) {
	r, s := w.Request, v.sheet(w)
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
	err := w.WithMessage(ctx, own, func(message io.Reader) error {
		var capture review.Capture
		k, message, err := kind.Of(r, message)
		if err == nil {
			err = r.CheckMessage(v.env.Manifest, io.TeeReader(message, &capture))
		}
		if err != nil {
			return err
		}
		s.Describe(capture.Content())
		if client, err := v.env.Policy.Client(r.Client.Fingerprint()); err == nil {
			if _, err := client.NeedsPerson(k); err != nil {
				s.Obstacle = cmp.Or(s.Obstacle, review.Text(err.Error()))
			}
		}
		return nil
	})
	if errors.Is(err, ErrNoMessage) {
		s.Content, s.Obstacle = &review.Content{Kind: review.KindUnseen}, cmp.Or(s.Obstacle, review.Text(err.Error()))
	} else if err != nil {
		return nil, err
	}
	return s, nil
}
