package inboxclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/inbox"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/inboxpb"
)

// MaxObstacle bounds, in bytes, what is kept of why a signature failed.
const MaxObstacle = 1024

// A view is what the members have shown of one request.
type view struct {
	*Client
	id digest.Digest

	mu       sync.Mutex // during a round of calls
	dossier  request.Dossier
	ending   request.Outcome // a member's word
	obstacle string          // likewise
}

// exchange tells every member the given statements, and takes in their replies.
func (v *view) exchange(ctx context.Context, statements ...[]byte) replies {
	in := &inboxpb.ExchangeRequest{Id: v.id[:], Slots: v.dossier.Slots(), Statements: statements, WantFiling: v.dossier.Filing == nil}
	v.obstacle = ""
	return v.ask(ctx, CallTimeout, replies.byAny, func(ctx context.Context, member inboxpb.InboxClient) error {
		reply, err := member.Exchange(ctx, in)
		if err != nil {
			return err
		}
		return v.take(reply)
	})
}

func (v *view) take(reply *inboxpb.ExchangeResponse) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if reply.GetUnknown() {
		return fault.Refused(inbox.ErrUnknown)
	}
	d := &v.dossier
	if d.Filing == nil {
		f, err := request.ParseFiling(reply.GetFiling())
		if err != nil || f.Hash() != v.id || f.VerifyClient() != nil {
			return fault.Refused(errors.New("it sent another request than the one asked for"))
		}
		*d = request.Dossier{Filing: f, Statements: map[string]*request.Statement{}}
	}
	for _, encoded := range reply.GetStatements() {
		s, err := request.ParseStatement(encoded)
		if err != nil {
			return fault.Refused(err)
		}
		if d.Statements[s.Slot()] != nil {
			continue
		}
		// Who decided in an earlier epoch is a member's word, and only for show.
		if err := s.Verify(v.Manifest, d.Request); err != nil && !errors.Is(err, request.ErrOtherManifest) {
			return err
		}
		d.Statements[s.Slot()] = s
	}
	v.ending = cmp.Or(v.ending, request.Outcome(reply.GetEnding()))
	v.obstacle = cmp.Or(v.obstacle, reply.GetObstacle()[:min(len(reply.GetObstacle()), MaxObstacle)])
	return nil
}

// update fails unless some member has the request.
func (v *view) update(ctx context.Context) (replies, error) {
	got := v.exchange(ctx)
	if !got.byAny() {
		return got, v.blame(got)
	}
	return got, nil
}

func (v *view) cancel(ctx context.Context, r *request.Request) (replies, error) {
	s, err := request.Cancellation.Sign(r, 0, v.Identity, "")
	if err != nil {
		return nil, err
	}
	got := v.exchange(ctx, s.Marshal())
	for p, err := range got {
		if errors.Is(err, inbox.ErrUnknown) && p != group.Coordinator {
			got[p] = nil // it has approved nothing
		}
	}
	return got, nil
}

func (v *view) state() *filed.State {
	outcome := v.dossier.Outcome(v.Manifest, time.Now())
	past := v.dossier.Manifest != v.Manifest.Hash()
	if past && (outcome == request.Failed || outcome == request.Expired) && (v.ending == request.Denied || v.ending == request.Failed) {
		outcome = v.ending
	}
	s := StateOf(v.Manifest, &v.dossier, outcome)
	if outcome == request.Open {
		s.Progress.Obstacle = review.Text(v.obstacle)
	}
	return s
}

// StateOf puts a dossier into the form that people are shown. A signer that needs
// no person counts as one that has approved.
func StateOf(m *group.Manifest, d *request.Dossier, o request.Outcome) *filed.State {
	p := &review.Progress{Threshold: m.Threshold, Signers: m.Signers(), Approved: d.Willing(m), Denied: []review.Note{}, SetAside: []review.Note{}}
	for _, i := range d.Candidates(m) {
		if denial := d.Find(request.Denial, i); denial != nil {
			p.Denied = append(p.Denied, review.Note{Signer: i, Reason: review.Text(denial.Reason)})
		}
	}
	s := filed.NewState(d.Request, o, p)
	if done := d.Find(request.Completion, 0); done != nil {
		s.Signature, s.Signers = done.Signature, done.Signers
	} else if o == request.Failed {
		s.Detail = "the group has moved to another epoch; file the request again"
	}
	return s
}

// State implements [filed.Keeper].
func (c *Client) State(ctx context.Context, id digest.Digest) (*filed.State, error) {
	v := &view{Client: c, id: id}
	got, err := v.update(ctx)
	if err != nil {
		return nil, err
	}
	return v.named(ctx, got), nil
}

// Wait implements [filed.Keeper]. It waits through the members' restarts.
func (c *Client) Wait(ctx context.Context, from *filed.State, show func(*filed.State)) (*filed.State, error) {
	return c.watch(ctx, from, func(s *filed.State) bool {
		show(s)
		return true
	})
}

// watch gives goOn each new state, until it says no or the request ends.
func (c *Client) watch(ctx context.Context, from *filed.State, goOn func(*filed.State) bool) (*filed.State, error) {
	if from.Outcome != request.Open {
		return from, nil
	}
	const minPause, maxPause = 20 * time.Millisecond, time.Second
	v, shown := &view{Client: c, id: from.Request.Hash()}, ""
	for pause := minPause; ; pause = min(2*pause, maxPause) {
		got, err := v.update(ctx)
		if err == nil {
			s := v.named(ctx, got)
			if s.Outcome != request.Open {
				return s, nil
			}
			if now := s.Progress.String(); now != shown {
				if shown, pause = now, minPause; !goOn(s) {
					return s, nil
				}
			}
		}
		switch {
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case c.hopeless(got):
			return nil, c.blame(got)
		case err != nil && time.Now().After(from.Deadline):
			return nil, errors.Join(fmt.Errorf("%w; if it was signed in time, `quorate request fetch %s` gets the signature", request.Expired.Err(), v.id), err)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

// hopeless reports whether too many members refuse the caller for good, as they do
// in a later epoch. A signer that lacks the request may yet be given it.
func (c *Client) hopeless(got replies) bool {
	refuses := func(err error) bool { return transport.Lasting(err) && !errors.Is(err, inbox.ErrUnknown) }
	if c.Manifest.Profile == group.ProfileCoordinator {
		return transport.Lasting(got[group.Coordinator])
	}
	return c.Manifest.Signers()-got.signers(refuses) < c.Manifest.Threshold || got.signers(transport.Lasting) == c.Manifest.Signers()
}

// Settle is Wait for as long as no person is awaited. A group in this process
// signs only meanwhile.
func (c *Client) Settle(ctx context.Context, from *filed.State) (*filed.State, error) {
	return c.watch(ctx, from, func(s *filed.State) bool {
		return len(s.Progress.Approved) >= s.Progress.Threshold && s.Progress.Obstacle == ""
	})
}
