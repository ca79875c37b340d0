package approvals

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/approvalpage"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/transport"
)

// An Opener opens a home's current epoch. release wipes the share.
type Opener func() (v *Reviewer, release func() error, err error)

// A Desk is the [approvalpage.Approver] of a signer's home. It follows the home
// from epoch to epoch, and remembers the requests that it has shown.
type Desk struct {
	home    *store.Home
	open    Opener
	history history

	turn    chan struct{} // held while sitting is read or replaced
	sitting *sitting      // nil if the epoch is not open
	closed  chan struct{}
}

// A sitting is a Desk's stay in one epoch.
type sitting struct {
	*Reviewer
	life    context.Context
	end     context.CancelCauseFunc
	calls   sync.WaitGroup
	release func() error
}

var errNewEpoch = errors.New("the group has begun a new epoch")

// OpenDesk opens the Desk of an unlocked home. The caller closes it.
func OpenDesk(home *store.Home, open Opener) (*Desk, error) {
	d := &Desk{home: home, open: open, turn: make(chan struct{}, 1), closed: make(chan struct{})}
	if err := d.follow(); err != nil {
		return nil, err
	}
	go d.watch()
	return d, nil
}

// watch has an old share wiped even if no browser calls.
func (d *Desk) watch() {
	for {
		select {
		case <-d.closed:
			return
		case <-time.After(5 * time.Second):
			_ = d.with(context.Background(), func(context.Context, *Reviewer) error { return nil }) // the next call reports it
		}
	}
}

// Close ends the calls under way, and wipes the share.
func (d *Desk) Close() error {
	d.turn <- struct{}{}
	defer func() { <-d.turn }()
	close(d.closed)
	return d.leave(context.Canceled)
}

func (d *Desk) leave(why error) error {
	s := d.sitting
	if s == nil {
		return nil
	}
	d.sitting = nil
	s.end(why)
	s.calls.Wait()
	return s.release()
}

// follow opens the home's current epoch, once it has wiped the share of any other.
func (d *Desk) follow() error {
	select {
	case <-d.closed:
		return context.Canceled
	default:
	}
	certified, err := d.home.Certified()
	if err != nil {
		return err
	}
	if n := len(certified); d.sitting != nil && n > 0 && certified[n-1] == d.sitting.env.Manifest.Epoch {
		return nil
	}
	if err := d.leave(errNewEpoch); err != nil {
		return err
	}
	s := new(sitting)
	if s.Reviewer, s.release, err = d.open(); err == nil {
		s.life, s.end = context.WithCancelCause(context.Background())
		d.sitting = s
	}
	return err
}

// with calls use in the current epoch, and words its error for the page.
func (d *Desk) with(ctx context.Context, use func(context.Context, *Reviewer) error) error {
	d.turn <- struct{}{}
	err := d.follow()
	s := d.sitting
	if err == nil {
		s.calls.Add(1)
	}
	<-d.turn
	if err != nil {
		return explain(err)
	}
	defer s.calls.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	if err = use(ctx, s.Reviewer); err != nil && s.life.Err() != nil {
		err = context.Cause(s.life)
	}
	return explain(err)
}

// explain puts an error into an approver's words.
func explain(err error) error {
	passing := func(words string) error { return &approvalpage.Trouble{Words: words, Cause: err} }
	switch {
	case err == nil:
		return nil
	case errors.Is(err, errNewEpoch):
		return passing("The group has just begun a new epoch, which ends its open requests.")
	case errors.Is(err, transport.ErrWrongEpoch), errors.Is(err, transport.ErrUnknownToPeer), errors.Is(err, transport.ErrWrongIdentity):
		return passing("The servers and this signer do not agree on the group, as during a refresh. If it lasts, run quorate status.")
	case errors.Is(err, fault.ErrRefused):
	case errors.Is(err, transport.ErrBusy):
		return passing("The servers are too busy to answer.")
	case errors.Is(err, transport.ErrUnavailable), errors.Is(err, context.DeadlineExceeded):
		return passing("The servers cannot be reached.")
	}
	return err
}

// Owner implements [approvalpage.Approver].
func (d *Desk) Owner(ctx context.Context) (owner approvalpage.Owner, err error) {
	err = d.with(ctx, func(_ context.Context, v *Reviewer) error {
		m := v.env.Manifest
		owner = approvalpage.Owner{
			Signer: v.env.Party.Index, Name: review.Text(v.env.Home.Name()), MaxReason: request.MaxDenialReason,
			Key: fmt.Sprintf("key %s, %d of %d", m.KeyID().Short(), m.Threshold, m.Signers()),
		}
		return nil
	})
	return owner, err
}

// maxSummarized bounds the messages that are read only to name them in the list.
const maxSummarized = 64 << 10

// Pending implements [approvalpage.Approver]. It reads each short message once,
// for its summary.
func (d *Desk) Pending(ctx context.Context) (sheets []*review.Sheet, err error) {
	err = d.with(ctx, func(ctx context.Context, v *Reviewer) (err error) {
		sheets, err = v.Pending(ctx)
		if d.history.list(sheets, err); err != nil {
			return err
		}
		var reading errgroup.Group
		reading.SetLimit(filed.MaxOpenPerClient)
		for _, s := range sheets {
			if s.Size <= maxSummarized && !d.history.summarize(s) {
				reading.Go(func() error {
					// Whoever opens the request is told why its message cannot be read.
					if _, err := d.review(ctx, v, s.ID); errors.Is(err, fault.ErrRefused) {
						d.history.describe(s)
					}
					return nil
				})
			}
		}
		_ = reading.Wait()
		for _, s := range sheets {
			d.history.summarize(s)
		}
		return nil
	})
	return sheets, err
}

// Review implements [approvalpage.Approver].
func (d *Desk) Review(ctx context.Context, id string) (sheet *review.Sheet, err error) {
	err = d.with(ctx, func(ctx context.Context, v *Reviewer) (err error) {
		sheet, err = d.review(ctx, v, id)
		return err
	})
	return sheet, err
}

func (d *Desk) review(ctx context.Context, v *Reviewer, text string) (*review.Sheet, error) {
	id, err := parseID(text)
	if err != nil {
		return nil, err
	}
	w, err := v.inbox.Get(ctx, id)
	if err != nil {
		return nil, err
	}
	sheet, err := v.Review(ctx, w, nil)
	if err == nil {
		d.history.describe(sheet)
	}
	return sheet, err
}

// Approve implements [approvalpage.Approver].
func (d *Desk) Approve(ctx context.Context, id string) error {
	return d.decide(ctx, id, "approval", func(ctx context.Context, in Inbox, id digest.Digest) error { return in.Approve(ctx, id, nil) })
}

// Deny implements [approvalpage.Approver].
func (d *Desk) Deny(ctx context.Context, id, reason string) error {
	return d.decide(ctx, id, "denial", func(ctx context.Context, in Inbox, id digest.Digest) error { return in.Deny(ctx, id, reason) })
}

func (d *Desk) decide(ctx context.Context, text, decision string, send func(context.Context, Inbox, digest.Digest) error) error {
	id, err := parseID(text)
	if err != nil {
		return err
	}
	err = d.with(ctx, func(ctx context.Context, v *Reviewer) error { return send(ctx, v.inbox, id) })
	failure := ""
	if _, passing := errors.AsType[*approvalpage.Trouble](err); passing {
		failure = fmt.Sprintf("Your %s was not confirmed, and may not have arrived.", decision)
	} else if err != nil {
		failure = fmt.Sprintf("Your %s was refused: %s", decision, approvalpage.OneLine(err))
	}
	d.history.fail(id.String(), failure)
	return err
}

// History implements [approvalpage.Approver].
func (d *Desk) History(ctx context.Context) (records []approvalpage.Record, err error) {
	if err := d.history.readLog(ctx, d.home.Path(store.AuditFile)); err != nil {
		return nil, err
	}
	err = d.with(ctx, func(ctx context.Context, v *Reviewer) error {
		d.history.findEndings(ctx, v.inbox)
		return nil
	})
	return d.history.records(), err
}

func parseID(text string) (id digest.Digest, err error) {
	err = id.UnmarshalText([]byte(text))
	return id, err
}
