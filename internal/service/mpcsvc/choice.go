package mpcsvc

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
)

// maxMajorityTries is how many sets of 2T − 1 a request tries before the pairwise engine.
const maxMajorityTries = 2

// nextSet returns the best set among candidates that is left, or nil.
func (h *hostedRequest) nextSet(candidates []int) quorum.Set {
	tried := 0
	for _, f := range h.failures {
		if h.engineOf(f.set) == majorityEngine {
			tried++
		}
	}
	if tried < maxMajorityTries {
		if signers := h.majoritySet(candidates, h.failures); signers != nil {
			return signers
		}
	}
	return h.pairwiseSet(candidates, h.failures)
}

// majoritySet returns the best 2T − 1 of the candidates that have that engine,
// leaving out the sets that have failed of late, or nil.
func (s *service) majoritySet(candidates []int, failures []failure) quorum.Set {
	if s.preferredMajority == nil {
		return nil
	}
	// Hosts that see the same take the same set, and so share one run.
	ranked, apart := s.rank(slices.DeleteFunc(slices.Clone(candidates), s.health.isOlder), failures, s.preferredMajority, 0)
	return choose(ranked, len(s.preferredMajority), apart, func(signers quorum.Set) bool {
		times, _ := failed(failures, signers)
		return times == 0 && s.health.resting(signers) == ""
	})
}

// pairwiseSet returns the best T of the candidates that have not failed, or nil.
// Last it tries once more the sets that only lost a connection.
func (s *service) pairwiseSet(candidates []int, failures []failure) quorum.Set {
	ranked, apart := s.rank(slices.Clone(candidates), failures, s.preferred, s.self)
	untried := choose(ranked, len(s.preferred), apart, func(signers quorum.Set) bool {
		times, _ := failed(failures, signers)
		return times == 0
	})
	if untried != nil {
		return untried
	}
	return choose(ranked, len(s.preferred), nil, func(signers quorum.Set) bool {
		times, worse := failed(failures, signers)
		return times < 2 && !worse
	})
}

// choose keeps disputing signers apart if it can.
func choose(ranked []int, size int, apart []quorum.Set, usable func(quorum.Set) bool) quorum.Set {
	signers := quorum.Choose(ranked, size, apart, usable)
	if signers == nil && apart != nil {
		signers = quorum.Choose(ranked, size, nil, usable)
	}
	return signers
}

// failed returns how often a set has failed, and whether by more than a lost connection.
func failed(failures []failure, signers quorum.Set) (times int, worse bool) {
	for _, f := range failures {
		if slices.Equal(f.set, signers) {
			times, worse = times+1, worse || f.why.gravest() != lost
		}
	}
	return times, worse
}

// rank sorts candidates by what speaks against them. Among equals the preferred
// come first, and then next. It also returns the groups to keep apart.
func (s *service) rank(candidates []int, failures []failure, preferred quorum.Set, next int) ([]int, []quorum.Set) {
	doubts, apart := s.health.doubts()
	// A complaint can be false, but each set that fails holds a signer at fault.
	blame := map[int]int{}
	for _, f := range failures {
		for _, i := range f.set {
			if i != s.self {
				blame[i]++
			}
		}
		// A leader that has heard from nobody is likelier to be cut off than all the others.
		if c := f.why[0]; c.kind == timedOut && c.against == 0 {
			blame[f.set[0]]++
		}
	}
	blame[s.self] = max(0, len(failures)-1) // its own links may be what is wrong
	place := func(i int) int {
		if preferred.Has(i) {
			return 0
		} else if i == next {
			return 1
		}
		return 2
	}
	slices.SortStableFunc(candidates, func(a, b int) int {
		return cmp.Or(cmp.Compare(blame[a], blame[b]), cmp.Compare(doubts[a], doubts[b]), cmp.Compare(place(a), place(b)))
	})
	return candidates, apart
}

// A fallback is why the pairwise engine signs. Its cause is a label of the metrics.
type fallback struct{ cause, text string }

// The causes.
const (
	causeSize    = "size"
	causeWith    = "with"
	causeAbsent  = "absent"
	causeRefused = "refused"
	causeSlow    = "slow"
	causeVersion = "version"
	causeFailed  = "failed"
)

// whyPairwise explains a choice that nextSet has just made.
func (h *hostedRequest) whyPairwise() fallback {
	size := len(h.preferredMajority)
	if len(h.job.With) < size {
		return fallback{causeWith, fmt.Sprintf("the request is open to %d signers, and the majority engine takes %d", len(h.job.With), size)}
	}
	if size == 0 {
		return h.whyNoMajority(h.job.With)
	}
	for _, f := range h.failures {
		if h.engineOf(f.set) == majorityEngine {
			return fallback{causeFailed, f.why.Error()}
		}
	}
	for _, i := range h.job.With {
		switch why := h.missing[i]; {
		case errors.Is(why, fault.ErrRefused):
			return fallback{causeRefused, fmt.Sprintf("%s refused: %v", group.Signer(i), why)}
		case why != nil:
			return fallback{causeAbsent, fmt.Sprintf("%s is absent: %v", group.Signer(i), why)}
		case h.late(i):
			return fallback{causeSlow, fmt.Sprintf("%s was slow to admit the request", group.Signer(i))}
		}
	}
	return h.whyNoMajority(h.job.With)
}

// whyNoMajority says what this signer knows against the majority engine among candidates.
func (s *service) whyNoMajority(candidates []int) fallback {
	m := s.env.Manifest
	switch {
	case majoritySize(m) == 0 && m.Signers() < 2*m.Threshold-1:
		return fallback{causeSize, fmt.Sprintf("the group has %d signers, and an honest majority takes %d", m.Signers(), 2*m.Threshold-1)}
	case majoritySize(m) == 0:
		return fallback{causeSize, fmt.Sprintf("the majority engine does not serve a threshold of %d", m.Threshold)}
	}
	for _, i := range candidates {
		if s.health.isOlder(i) {
			return fallback{causeVersion, fmt.Sprintf("%s runs a version without the majority engine", group.Signer(i))}
		}
		if why := s.health.absence(i); why != "" {
			return fallback{causeAbsent, fmt.Sprintf("%s is absent: %s", group.Signer(i), why)}
		}
	}
	return fallback{causeFailed, "the majority engine rests after a failure: " + s.health.lastSetback()}
}
