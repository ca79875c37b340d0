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
	disputeTime = 10 * time.Minute
	maxDisputes = 256
)

// A dispute names signers of which at least one is at fault, if the network is
// not. Nothing shows which, so it is only a reason to prefer other sets.
type dispute struct {
	among quorum.Set
	why   string
	since time.Time
}

// health is what this signer has seen of the others. It changes the order in
// which they are asked, and never keeps one from being asked.
type health struct {
	env *party.Env

	mu       sync.Mutex
	absent   map[int]string // until it answers a ping
	disputes []dispute      // oldest first
}

func newHealth(env *party.Env) *health { return &health{env: env, absent: map[int]string{}} }

// lock also forgets old disputes.
func (h *health) lock() {
	h.mu.Lock()
	h.disputes = slices.DeleteFunc(h.disputes, func(d dispute) bool { return time.Since(d.since) > disputeTime })
}

func (h *health) markAbsent(signer int, why string) {
	h.lock()
	defer h.mu.Unlock()
	if signer != h.env.Party.Index && signer != 0 {
		h.absent[signer] = why
	}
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
	for i := range h.absent {
		doubt[i] = maxDisputes + 1
	}
	for _, d := range h.disputes {
		apart = append(apart, d.among)
		for _, i := range d.among {
			doubt[i]++
		}
	}
	delete(doubt, h.env.Party.Index)
	return doubt, apart
}

func (h *health) avoided() map[group.Party]string {
	h.lock()
	defer h.mu.Unlock()
	avoided := map[group.Party]string{}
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

func (h *health) pingAbsent(ctx context.Context) {
	h.lock()
	absent := slices.Collect(maps.Keys(h.absent))
	h.mu.Unlock()
	var wg sync.WaitGroup
	for _, i := range absent {
		wg.Go(func() {
			if party.Ping(ctx, h.env.Dial(group.Signer(i)), briskPatience) == nil {
				h.lock()
				defer h.mu.Unlock()
				delete(h.absent, i)
			}
		})
	}
	wg.Wait()
}
