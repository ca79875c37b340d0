package inboxsvc

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/inbox"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/inboxclient"
	"github.com/quorate/quorate/internal/transport/rpc/inboxpb"
)

const (
	// A member tells its peers each change at once. While a request is open it also
	// asks them this often: a coordinator more so, since its signers may be unable
	// to call it.
	compareEvery, coordinatorEvery = 30 * time.Second, time.Second
	// retryEvery is the longest pause after a peer could not be reached.
	retryEvery = 2 * time.Second
	// offerEvery is how often a request is offered again to a peer that has refused it.
	offerEvery = 10 * time.Minute
)

// A peer is another member, as the latest comparison found it.
type peer struct {
	group.Party
	wake           chan struct{}
	absent, tooOld atomic.Bool

	// These belong to keepInStep.
	greeted bool
	refused map[digest.Digest]time.Time
}

func (s *Service) wakePeers() {
	for _, p := range s.peers {
		nudge(p.wake)
	}
}

// keepInStep compares inboxes with a peer whenever it is woken, until it succeeds.
func (s *Service) keepInStep(ctx context.Context, p *peer) {
	const firstRetry = 50 * time.Millisecond
	select {
	case <-p.wake:
	case <-ctx.Done():
	}
	for retry := firstRetry; ctx.Err() == nil; {
		open, _ := s.box.Open() // Run reports those that cannot be read
		err := s.compare(ctx, p, open)
		wasOld, wasAbsent := p.tooOld.Swap(inboxclient.IsTooOld(err)), p.absent.Load()
		if wasOld != p.tooOld.Load() || wasAbsent && err == nil {
			s.retryNow()
		}
		p.absent.Store(err != nil)
		pause := compareEvery
		switch {
		case err != nil && !errors.Is(err, fault.ErrRefused) && (len(open) > 0 || retry < retryEvery):
			s.env.Log.Debug("cannot compare inboxes yet", "peer", p.String(), "error", err)
			pause, retry = retry, min(2*retry, retryEvery)
		case err != nil:
		case len(open) == 0:
			pause = request.MaxWindow
		case s.env.Party == group.Coordinator:
			pause = coordinatorEvery
		}
		if err == nil {
			retry = firstRetry
		}
		await(ctx, p.wake, pause)
	}
}

// compare leaves both sides with the same requests open, and the same statements
// about them, as far as their policies allow.
func (s *Service) compare(ctx context.Context, p *peer, open []*inbox.Record) error {
	member := inboxpb.NewInboxClient(s.env.Dial(p.Party))
	calling, cancel := context.WithTimeout(ctx, inboxclient.CallTimeout)
	defer cancel()
	survey, err := member.Survey(calling, &inboxpb.SurveyRequest{Started: !p.greeted})
	if err != nil {
		return err
	}
	p.greeted = true
	theirs, entries := map[digest.Digest]string{}, survey.GetEntries()
	for _, entry := range entries[:min(len(entries), filed.MaxOpen)] {
		if id, err := filed.ParseID(entry.GetId()); err == nil {
			theirs[id] = string(entry.GetSummary())
		}
	}
	refused := map[digest.Digest]time.Time{}
	defer func() { p.refused = refused }()
	for _, r := range open {
		summary, same := summaryOf(r), theirs[r.Digest]
		if delete(theirs, r.Digest); same == string(summary[:]) {
			continue
		}
		if when := p.refused[r.Digest]; same == "" && time.Since(when) < offerEvery {
			refused[r.Digest] = when
		} else if failure := s.share(ctx, member, r); errors.Is(failure, fault.ErrRefused) {
			s.env.Log.Info("a peer refuses a filed request", "peer", p.String(), "id", r.Digest, "reason", failure)
			refused[r.Digest] = time.Now()
		} else {
			err = errors.Join(err, failure)
		}
	}
	for id := range theirs {
		if r, unknown := s.box.Get(id); unknown == nil {
			err = errors.Join(err, s.share(ctx, member, r)) // it has missed the ending
		}
	}
	return err
}

// share gives a member the request if it lacks it, and trades statements with it.
func (s *Service) share(ctx context.Context, member inboxpb.InboxClient, r *inbox.Record) error {
	exchange := func(statements [][]byte) (*inboxpb.ExchangeResponse, error) {
		ctx, cancel := context.WithTimeout(ctx, inboxclient.CallTimeout)
		defer cancel()
		return member.Exchange(ctx, &inboxpb.ExchangeRequest{Id: r.Digest[:], Slots: r.Slots(), Statements: statements})
	}
	reply, err := exchange(nil)
	if reply.GetUnknown() {
		if r.Standing(s.env.Manifest, time.Now()) != request.Open {
			return nil
		}
		err = s.offer(ctx, member, r)
	}
	if lacking := r.Beyond(reply.GetSlots()); err == nil && (lacking != nil || reply.GetUnknown()) {
		reply, err = exchange(lacking)
	}
	if err == nil {
		_, err = s.take(r, reply.GetStatements())
	}
	return err
}

func (s *Service) offer(ctx context.Context, member inboxpb.InboxClient, r *inbox.Record) error {
	message, err := s.box.Message(r)
	if err != nil {
		return err
	}
	return errors.Join(inboxclient.Keep(ctx, member, r.Filing, message), message.Close())
}

// welcome is for a peer that has just started, and may have missed much.
func (s *Service) welcome(p *peer) {
	if p.absent.Load() {
		nudge(p.wake)
	}
	s.retryNow()
}
