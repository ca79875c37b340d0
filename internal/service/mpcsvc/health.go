package mpcsvc

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/service/party"
)

const (
	// disputeTime is how long the signers of a dispute are kept apart.
	disputeTime  = 10 * time.Minute
	maxDisputes  = 256
	pingPatience = 2 * time.Second
	// slowTime is how long a signer that was late to admit a request is asked last.
	slowTime = 30 * time.Second
	// olderTime is how long a signer is taken to have no majority engine.
	olderTime = time.Minute
)

// A dispute names signers of which at least one is at fault, if the network is
// not. Nothing shows which, so it is only a reason to prefer other sets.
type dispute struct {
	among quorum.Set
	why   string
	since time.Time
}

// health is what this signer has seen of the others. It changes the order in
// which they are asked, and the engine. It never keeps one from signing.
type health struct {
	env *party.Env

	mu          sync.Mutex
	absent      map[int]string    // until it answers a ping
	down        map[int]bool      // at its last ping
	slow, older map[int]time.Time // since when
	disputes    []dispute         // oldest first
	setbacks    []*setback        // likewise
}

// A setback keeps the majority engine from a set for a while. A failed check there
// names nobody, and the pairwise engine can sign meanwhile.
type setback struct {
	set quorum.Set
	why string
	party.BackOff
}

func newHealth(env *party.Env) *health {
	return &health{env: env, absent: map[int]string{}, down: map[int]bool{}, slow: map[int]time.Time{}, older: map[int]time.Time{}}
}

// lock also forgets what is old.
func (h *health) lock() {
	h.mu.Lock()
	h.disputes = slices.DeleteFunc(h.disputes, func(d dispute) bool { return time.Since(d.since) > disputeTime })
	maps.DeleteFunc(h.slow, func(_ int, since time.Time) bool { return time.Since(since) > slowTime })
	maps.DeleteFunc(h.older, func(_ int, since time.Time) bool { return time.Since(since) > olderTime })
}

func (h *health) markAbsent(signer int, why string) {
	h.lock()
	defer h.mu.Unlock()
	if signer != h.env.Party.Index && signer != 0 {
		h.absent[signer] = why
		delete(h.older, signer) // it may come back upgraded
	}
}

// absence says why a signer is absent, if it is.
func (h *health) absence(signer int) string {
	h.lock()
	defer h.mu.Unlock()
	return h.absent[signer]
}

func (h *health) markSlow(signer int) {
	h.lock()
	defer h.mu.Unlock()
	h.slow[signer] = time.Now()
}

// isAway reports whether a signer is unlikely to admit a request soon.
func (h *health) isAway(signer int) bool {
	h.lock()
	defer h.mu.Unlock()
	return h.absent[signer] != "" || !h.slow[signer].IsZero()
}

func (h *health) markOlder(signer int) {
	h.lock()
	defer h.mu.Unlock()
	h.older[signer] = time.Now()
}

// isOlder reports whether a signer's version lacks the majority engine.
func (h *health) isOlder(signer int) bool {
	h.lock()
	defer h.mu.Unlock()
	return !h.older[signer].IsZero()
}

// admitted takes in a signer's admission of a request.
func (h *health) admitted(signer int, hasMajority bool) {
	h.lock()
	defer h.mu.Unlock()
	delete(h.absent, signer)
	delete(h.slow, signer)
	if delete(h.older, signer); !hasMajority {
		h.older[signer] = time.Now()
	}
}

// setBack notes the failure of a majority's set, and ignores any other.
func (h *health) setBack(signers quorum.Set, why complaints) {
	if engineOf(h.env.Manifest, signers) != majorityEngine {
		return
	}
	h.lock()
	defer h.mu.Unlock()
	s := &setback{set: signers}
	if k := slices.IndexFunc(h.setbacks, func(s *setback) bool { return slices.Equal(s.set, signers) }); k >= 0 {
		s = h.setbacks[k]
		h.setbacks = slices.Delete(h.setbacks, k, k+1)
	}
	if s.why = why.Error(); why.gravest() == lost {
		s.Fail(maxBackOff)
	} else {
		s.Fail(party.LongestPause)
	}
	h.setbacks = append(h.setbacks[max(0, len(h.setbacks)+1-maxDisputes):], s)
}

// resting says why a majority's set is not to be tried now, if it is not.
func (h *health) resting(signers quorum.Set) string {
	h.lock()
	defer h.mu.Unlock()
	for _, s := range h.setbacks {
		if s.Left() > 0 && slices.Equal(s.set, signers) {
			return s.why
		}
	}
	return ""
}

func (h *health) lastSetback() string {
	h.lock()
	defer h.mu.Unlock()
	if len(h.setbacks) == 0 {
		return ""
	}
	return h.setbacks[len(h.setbacks)-1].why
}

// note takes in why a set failed, as the signer teller says. What it passes on
// from others may be its own invention, so it is a party to each dispute.
func (h *health) note(teller int, signers quorum.Set, why complaints) {
	for _, c := range why {
		if c.kind == lost {
			if teller == h.env.Party.Index && c.by == teller {
				h.markAbsent(c.against, c.text)
			}
			continue
		}
		among := signers
		if c.against != 0 {
			among = quorum.Of(c.by, c.against)
			if teller != h.env.Party.Index {
				among = quorum.Of(c.by, c.against, teller)
			}
		}
		h.lock()
		h.disputes = slices.DeleteFunc(h.disputes, func(d dispute) bool { return slices.Equal(d.among, among) })
		h.disputes = append(h.disputes[max(0, len(h.disputes)+1-maxDisputes):], dispute{among, c.String(), time.Now()})
		h.mu.Unlock()
	}
}

// signed forgets what a signature has disproved.
func (h *health) signed(signers quorum.Set) {
	h.lock()
	defer h.mu.Unlock()
	maps.DeleteFunc(h.absent, func(i int, _ string) bool { return signers.Has(i) })
	h.disputes = slices.DeleteFunc(h.disputes, func(d dispute) bool { return signers.HasAll(d.among) })
}

func (h *health) allWell(signers quorum.Set) bool {
	h.lock()
	defer h.mu.Unlock()
	return !slices.ContainsFunc(signers, func(i int) bool { return h.absent[i] != "" }) &&
		!slices.ContainsFunc(h.disputes, func(d dispute) bool { return signers.HasAll(d.among) })
}

// doubts returns how much speaks against each signer, and the groups that should
// not sign together.
func (h *health) doubts() (doubt map[int]int, apart []quorum.Set) {
	h.lock()
	defer h.mu.Unlock()
	doubt = map[int]int{}
	for i := range h.slow {
		doubt[i] = maxDisputes + 1
	}
	for i := range h.absent {
		doubt[i] = 2 * (maxDisputes + 1)
	}
	for _, d := range h.disputes {
		apart = append(apart, d.among)
		for _, i := range d.among {
			doubt[i]++
		}
	}
	if doubt[h.env.Party.Index] == 1 {
		delete(doubt, h.env.Party.Index) // one peer's word
	}
	return doubt, apart
}

func (h *health) avoided() map[group.Party]string {
	h.lock()
	defer h.mu.Unlock()
	avoided := map[group.Party]string{}
	for i := range h.slow {
		avoided[group.Signer(i)] = "it was slow to admit a request"
	}
	for i, why := range h.absent {
		avoided[group.Signer(i)] = why
	}
	for _, d := range h.disputes {
		for _, i := range d.among {
			avoided[group.Signer(i)] = d.why
		}
	}
	delete(avoided, h.env.Party)
	return avoided
}

// pingAbsent reports whether a signer is back that has missed a ping before.
func (h *health) pingAbsent(ctx context.Context) (back bool) {
	h.lock()
	absent := slices.Collect(maps.Keys(h.absent))
	h.mu.Unlock()
	var wg sync.WaitGroup
	for _, i := range absent {
		wg.Go(func() {
			err := party.Ping(ctx, h.env.Dial(group.Signer(i)), pingPatience)
			h.lock()
			defer h.mu.Unlock()
			if err == nil {
				back = back || h.down[i]
				delete(h.absent, i)
			}
			h.down[i] = err != nil
		})
	}
	wg.Wait()
	return back
}
