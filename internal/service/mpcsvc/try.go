package mpcsvc

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

const (
	// leaderWait is how long, at T = 2, a leader may send the host nothing.
	leaderWait = 4 * reportEvery
	// jobWaits is how many such waits it may fill with reports that all is well.
	jobWaits = 25
)

// A try is one set's job for a hosted request.
type try struct {
	set          quorum.Set
	fallback     fallback // why the set is not a majority's, if it is not
	began, heard time.Time
	stalled      *complaint // what the leader last reported, if it was a stall
	overdue      bool       // it is among the failures, and may still sign
	ended        bool
}

// A failure is a set's failed or overdue job.
type failure struct {
	set quorum.Set
	why complaints
}

// launch has the first of a set lead the job.
func (h *hostedRequest) launch(ctx context.Context, signers quorum.Set) {
	t := &try{set: signers, began: time.Now(), heard: time.Now()}
	if h.engineOf(signers) == pairwiseEngine {
		t.fallback = h.whyPairwise()
	}
	h.tries = append(h.tries, t)
	if time.Since(h.began) > reportEvery {
		h.tell(t, 0)
	}
	lead := &mpcpb.AdmitRequest_Lead{Signers: wireSet(signers), KeepPool: len(h.job.With) == h.env.Manifest.Signers(), Try: uint32(len(h.tries))}
	if signers[0] == h.self {
		go h.leadHere(ctx, signers, lead)
	} else {
		h.members[signers[0]].leads <- lead
	}
}

// tell keeps the client from turning to another host.
func (h *hostedRequest) tell(t *try, rejected uint32) {
	stage := fmt.Sprintf("signers %s are preparing attempt %d; four or five are usual", t.set, uint64(rejected)+1)
	h.job.Progress(party.Progress{Stage: stage, Done: uint64(rejected)})
}

// reviewTries counts the jobs under way, and reports whether one is not overdue.
// From the third on each gets twice the time, since the machines may just be busy.
func (h *hostedRequest) reviewTries() (open int, timely bool) {
	for _, t := range h.tries {
		if t.ended {
			continue
		}
		wait := (h.scaled(leaderWait) + 2*min(h.firstDelay, time.Second)) << max(open-1, 0)
		if open++; t.overdue {
			continue
		}
		why := complaint{kind: timedOut, by: h.self, against: t.set[0]}
		switch {
		case t.stalled != nil && h.passed(t.began.Add(wait/2)):
			why = *t.stalled
		case t.set[0] != h.self && h.passed(t.heard.Add(wait)):
			why.text = fmt.Sprintf("it was asked to lead, and said nothing for %v", wait.Round(time.Millisecond))
		case h.passed(t.began.Add(h.scaled(jobWaits * wait))):
			if why.text = fmt.Sprintf("no signature came in %v", time.Since(t.began).Round(time.Second)); why.against == h.self {
				why.against = 0
			}
		default:
			timely = true
			continue
		}
		t.overdue = true
		h.fail(t.set, complaints{why})
	}
	return open, timely
}

// handleAnswer takes in a leader's answer to a Lead, and returns its signature if it is one.
func (h *hostedRequest) handleAnswer(r reply) *party.Signed {
	k := slices.IndexFunc(h.tries, func(t *try) bool { return t.set[0] == r.signer && !t.ended })
	if n := r.GetTry(); n > 0 {
		k = int(min(n, maxTries+1)) - 1
	}
	if k < 0 || k >= len(h.tries) || h.tries[k].set[0] != r.signer || h.tries[k].ended {
		h.lose(r.signer, errNonsense)
		return nil
	}
	t := h.tries[k]
	if p := r.GetProgress(); p != nil {
		if t.heard, t.stalled = time.Now(), nil; p.GetStalled() != nil {
			t.stalled = new(parseComplaint(p.GetStalled(), t.set, r.signer))
			t.stalled.kind = timedOut
		} else {
			h.tell(t, p.GetRejected())
		}
		return nil
	}

	var why complaints
	switch signature, heard := r.GetSignature(), r.GetFailed().GetComplaints(); {
	case signature == nil && (len(heard) == 0 || len(heard) > len(t.set)):
		h.lose(r.signer, errNonsense)
		return nil
	case signature == nil:
		for _, one := range heard {
			why = append(why, parseComplaint(one, t.set, r.signer))
		}
	case r.signer != h.self && h.env.Manifest.Key.VerifyMu(&h.ticket.μ, signature) != nil:
		why = complaints{{kind: failedCheck, by: h.self, against: r.signer, text: "signature"}}
	default:
		h.health.signed(t.set)
		return &party.Signed{Signature: signature, Signers: t.set, How: h.account(t)}
	}
	if t.ended = true; t.overdue { // the cause replaces the suspicion
		h.failures = slices.DeleteFunc(h.failures, func(f failure) bool { return slices.Equal(f.set, t.set) && f.why.gravest() == timedOut })
	}
	h.fail(t.set, why)
	return nil
}

func (h *hostedRequest) fail(signers quorum.Set, why complaints) {
	h.failures = append(h.failures, failure{signers, why})
	h.health.note(signers[0], signers, why)
	h.health.setBack(signers, why)
}

// account counts a try that has signed, and describes it for the audit log.
func (h *hostedRequest) account(t *try) string {
	if t.fallback == (fallback{}) {
		return h.describe(t.set)
	}
	h.metrics.fellBack(t.fallback)
	return h.describe(t.set) + ", since " + t.fallback.text
}
