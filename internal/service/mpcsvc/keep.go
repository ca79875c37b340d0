package mpcsvc

import (
	"context"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/service/party"
)

const (
	// tendEvery is how often a daemon looks after its runs and its absent peers.
	tendEvery = time.Second
	// maxBackOff is the longest pause between two tries to start a run that is kept.
	maxBackOff = time.Minute
	// majorityGrace is how long the majority engine may be out, as when a signer
	// restarts, before the pairwise engine gets a pool that nobody has asked for.
	majorityGrace = 30 * time.Second
)

// tend keeps runs ready for the sets that hosts will choose.
func (s *service) tend(ctx context.Context) {
	var majority, pairwise, spare keeper
	for served := time.Now(); ctx.Err() == nil; timespan.Sleep(ctx, tendEvery) {
		s.runs.endIdle()
		if s.health.pingAbsent(ctx) {
			majority.retry()
			pairwise.retry()
		}
		if s.attempts < 0 || s.unfit != nil || s.attempts == 0 && s.env.Budget != nil {
			continue
		}
		best := s.bestMajority()
		if best != nil && best[0] == s.self {
			majority.keep(func() *run { return s.keptRun(best) })
		}
		if s.runs.majority() != nil || best != nil && !best.Has(s.self) {
			served = time.Now()
		}
		if (s.preferredMajority == nil || time.Since(served) > majorityGrace) && s.preferred[0] == s.self && s.health.allWell(s.preferred) {
			pairwise.keep(func() *run { return s.keptRun(s.preferred) })
			spare.keep(s.spareRun)
		}
	}
}

// bestMajority returns the set that this signer would now choose for the majority
// engine, or nil.
func (s *service) bestMajority() quorum.Set {
	if s.preferredMajority == nil {
		return nil
	}
	return s.majoritySet(slices.DeleteFunc(quorum.First(s.env.Manifest.Signers()), func(i int) bool { return s.health.absence(i) != "" }), nil)
}

// A keeper starts one run again, less and less often while it keeps ending.
type keeper struct {
	run     *run
	backOff party.BackOff
}

// keep calls find, which returns the run to keep or nil, unless that has to wait.
func (k *keeper) keep(find func() *run) {
	if k.run != nil && k.run.ctx.Err() != nil {
		k.run = nil
		k.backOff.Fail(maxBackOff)
	}
	if k.backOff.Left() == 0 {
		k.run = find()
	}
}

// retry forgets the failures so far, since a peer that was down is back.
func (k *keeper) retry() { *k = keeper{} }

func (s *service) keptRun(signers quorum.Set) *run {
	r, isNew := s.runs.keep(signers)
	if isNew {
		go s.lead(r)
	}
	return r
}

func (s *service) spareRun() *run {
	r, isNew := s.runs.keepSpare()
	if isNew {
		go s.lead(r)
	}
	return r
}
