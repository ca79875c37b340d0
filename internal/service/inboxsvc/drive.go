package inboxsvc

import (
	"bufio"
	"context"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/inbox"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/inboxclient"
	"github.com/quorate/quorate/internal/service/party"
)

const (
	// turn is how long a signer leaves a request to each willing signer before it.
	turn = 20 * time.Second
	// The pause after a failed try doubles between these.
	minPause, maxPause = time.Second, 10 * time.Minute
	// tryTime bounds one try, with a second more for each MiB of the message.
	tryTime = 15 * time.Minute
	// maxTriesOfOne is how many of one client's requests a member leads at once.
	maxTriesOfOne = 4
)

// A try is this member's work on a request that enough signers are willing to
// sign. The Service's lock guards it.
type try struct {
	client  digest.Digest
	since   time.Time
	willing []int

	stop     context.CancelFunc // nil unless it is under way
	failed   time.Time
	pause    time.Duration
	obstacle string
}

// drive starts the tries that are due, and stops those whose requests have ended.
func (s *Service) drive(ctx context.Context, work *sync.WaitGroup, open []*inbox.Record) {
	if s.leader == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	underWay := map[digest.Digest]int{}
	for id, t := range s.tries {
		ended := !slices.ContainsFunc(open, func(r *inbox.Record) bool { return r.Digest == id })
		switch {
		case t.stop != nil && ended:
			t.stop()
		case t.stop != nil:
			underWay[t.client]++
		case ended:
			delete(s.tries, id)
		}
	}
	for _, r := range open {
		willing, before := s.willing(r)
		if len(willing) < s.env.Manifest.Threshold || before < 0 {
			continue
		}
		t := s.tries[r.Digest]
		if t == nil {
			t = &try{client: r.Client.Fingerprint(), since: time.Now()}
			s.tries[r.Digest] = t
		}
		if !slices.Equal(willing, t.willing) {
			t.willing, t.pause = willing, 0
		}
		if t.stop != nil || underWay[t.client] >= maxTriesOfOne || time.Since(t.since) < time.Duration(before)*turn || time.Since(t.failed) < t.pause {
			continue
		}
		underWay[t.client]++
		trying, stop := context.WithTimeout(ctx, min(time.Until(r.Deadline), tryTime+time.Duration(r.Size>>20)*time.Second))
		t.stop = stop
		work.Go(func() {
			defer stop()
			s.conclude(r, t, s.sign(trying, r, willing))
		})
	}
}

// willing returns the signers to ask, and how many members should lead before
// this one, or -1 if it cannot. A signer of an earlier release cannot say that it
// is willing, so it is asked.
func (s *Service) willing(r *inbox.Record) (signers []int, before int) {
	signers = r.Willing(s.env.Manifest)
	if s.env.Party != group.Coordinator && !slices.Contains(signers, s.env.Party.Index) {
		return nil, -1
	}
	for _, i := range r.Candidates(s.env.Manifest) {
		switch p := s.peers[group.Signer(i)]; {
		case p == nil:
		case !slices.Contains(signers, i):
			if p.tooOld.Load() {
				signers = append(signers, i)
			}
		case i < s.env.Party.Index && !p.absent.Load():
			before++
		}
	}
	slices.Sort(signers)
	return signers, before
}

// sign does for a filed request what a leader does for a client.
func (s *Service) sign(ctx context.Context, r *inbox.Record, signers []int) error {
	message, err := s.box.Message(r)
	if err != nil {
		return err
	}
	defer func() { _ = message.Close() }() // it was only read
	admission, err := s.env.Admit(ctx, r.Request, bufio.NewReaderSize(message.Open(), int(min(r.Size, feed.ReadSize))))
	if err != nil {
		return err
	}
	signed, err := s.leader.Sign(ctx, &party.AdmittedRequest{Request: r.Request, Message: message, With: signers, Progress: func(party.Progress) {}})
	if err != nil {
		admission.Finish(err)
		return err
	}
	admission.How = signed.How
	done := &request.Statement{Act: request.Completion, Time: time.Now(), Signers: signed.Signers, Signature: signed.Signature}
	err = done.Verify(s.env.Manifest, r.Request)
	if admission.Finish(err); err == nil {
		err = s.box.Add(r, done)
	}
	if errors.Is(err, fs.ErrExist) {
		return nil // another leader was sooner
	}
	return err
}

func (s *Service) conclude(r *inbox.Record, t *try, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// After a success too, the pause keeps a stale list from starting another try.
	t.stop, t.failed, t.pause, t.obstacle = nil, time.Now(), min(max(2*t.pause, minPause), maxPause), ""
	if err != nil {
		s.env.Log.Warn("cannot sign yet", "id", r.Digest, "error", err)
		t.obstacle = strings.ToValidUTF8(err.Error()[:min(len(err.Error()), inboxclient.MaxObstacle)], "")
	}
	nudge(s.wake)
}

// retryNow cuts the pauses short, since a signer is back.
func (s *Service) retryNow() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.tries {
		t.pause = min(t.pause, minPause)
	}
}

func (s *Service) obstacle(id digest.Digest) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t := s.tries[id]; t != nil {
		return t.obstacle
	}
	return ""
}
