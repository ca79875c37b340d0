package mpcsvc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

const (
	// maxFailures is the number of failed runs after which a request is given up.
	maxFailures = 12
	// briskPatience is how long a host waits for a silent signer at first. If that
	// leaves too few, it asks again and waits longer.
	briskPatience = 2 * time.Second
)

// A hostedRequest is one request at the signer that took it from the client.
type hostedRequest struct {
	*service
	job      *party.AdmittedRequest
	ticket   *ticket
	patience time.Duration // for a ping; 0 to send none

	members  map[int]*peerCall // those that have admitted the request
	missing  map[int]error     // those that will not sign it
	failures []failure
}

// A failure is a set's failed job.
type failure struct {
	set quorum.Set
	why complaints
}

// Sign tries one set after another, until one signs or none is left.
func (s *service) Sign(ctx context.Context, job *party.AdmittedRequest) (*party.Signed, error) {
	if s.unfit != nil {
		return nil, s.unfit
	}
	h := &hostedRequest{service: s, job: job, ticket: s.tickets.issue(job.Request), members: map[int]*peerCall{}, missing: map[int]error{}}
	if s.env.Daemon {
		h.patience = briskPatience
	}
	defer h.close()
	for ctx.Err() == nil && len(h.failures) < maxFailures {
		signers := h.nextSet()
		if signers == nil {
			if h.becomePatient() {
				continue
			}
			break
		}
		if enlisted, err := h.enlist(ctx, signers); err != nil {
			return nil, err
		} else if !enlisted {
			continue
		}
		signature, err := h.ask(ctx, signers)
		if err == nil {
			s.health.signed(signers)
			return &party.Signed{Signature: signature, Signers: signers}, nil
		}
		if why, ok := errors.AsType[complaints](err); ok {
			h.fail(signers, why)
		} else if ctx.Err() == nil {
			h.lose(signers[0], err)
		}
	}
	return nil, h.noQuorum(ctx)
}

func (h *hostedRequest) fail(signers quorum.Set, why complaints) {
	h.failures = append(h.failures, failure{signers, why})
	h.health.note(signers[0], signers, why)
}

func (h *hostedRequest) close() {
	h.tickets.withdraw(h.ticket)
	for _, m := range h.members {
		if h.env.Daemon {
			go m.dismiss()
		} else {
			m.dismiss() // the process may be about to exit
		}
	}
}

// nextSet returns the best set that is left, or nil. It keeps disputing signers
// apart if it can. Last it tries once more the sets that only lost a connection.
func (h *hostedRequest) nextSet() quorum.Set {
	doubts, apart := h.health.doubts()
	// A complaint can be false, but each set that fails holds a signer at fault.
	failures := map[int]int{}
	for _, f := range h.failures {
		for _, i := range f.set {
			if i != h.self {
				failures[i]++
			}
		}
	}
	rank := func(i int) int {
		if h.preferred.Has(i) {
			return 0
		} else if i == h.self {
			return 1
		}
		return 2
	}
	candidates := slices.DeleteFunc(slices.Clone(h.job.With), func(i int) bool { return h.missing[i] != nil })
	slices.SortStableFunc(candidates, func(a, b int) int {
		return cmp.Or(cmp.Compare(failures[a], failures[b]), cmp.Compare(doubts[a], doubts[b]), cmp.Compare(rank(a), rank(b)))
	})

	failed := func(signers quorum.Set) (times int, worse bool) {
		for _, f := range h.failures {
			if slices.Equal(f.set, signers) {
				times, worse = times+1, worse || f.why.gravest() != lost
			}
		}
		return times, worse
	}
	untried := func(signers quorum.Set) bool {
		times, _ := failed(signers)
		return times == 0
	}
	size := h.env.Manifest.Threshold
	for _, apart := range [][]quorum.Set{apart, nil} {
		if signers := quorum.Choose(candidates, size, apart, untried); signers != nil {
			return signers
		}
	}
	return quorum.Choose(candidates, size, nil, func(signers quorum.Set) bool {
		times, worse := failed(signers)
		return times < 2 && !worse
	})
}

// becomePatient gives the silent signers a second chance, and reports whether
// there are any.
func (h *hostedRequest) becomePatient() bool {
	if h.patience != briskPatience {
		return false
	}
	h.patience = transport.Patience
	before := len(h.missing)
	maps.DeleteFunc(h.missing, func(_ int, why error) bool { return errors.Is(why, party.ErrSilent) })
	return len(h.missing) < before
}

// enlist offers the request to the signers that have not seen it, and reports
// whether all have admitted it.
func (h *hostedRequest) enlist(ctx context.Context, signers quorum.Set) (bool, error) {
	errs := make([]error, len(signers))
	var wg sync.WaitGroup
	for k, i := range signers {
		if i != h.self && h.members[i] == nil {
			m := newPeerCall(ctx, i, h.env.Dial(group.Signer(i)))
			h.members[i] = m
			wg.Go(func() {
				errs[k] = m.await(ctx, h.patience, func() error { return m.offer(h.job.Request, h.job.Message) })
			})
		}
	}
	wg.Wait()
	var unreadable error
	for k, err := range errs {
		switch {
		case err == nil:
			continue
		case errors.Is(err, feed.ErrSource):
			unreadable = err
		case ctx.Err() != nil:
			err = fmt.Errorf("it had not decided: %w", context.Cause(ctx))
		}
		h.lose(signers[k], err)
	}
	return errors.Join(errs...) == nil, unreadable
}

// lose goes on without a signer.
func (h *hostedRequest) lose(signer int, why error) {
	h.members[signer].cancel(nil)
	delete(h.members, signer)
	h.missing[signer] = why
	// A refusal holds for this request alone, and a deadline is no fault of the signer's.
	if !slices.ContainsFunc([]error{fault.ErrRefused, fault.ErrInput, feed.ErrSource, context.Canceled, context.DeadlineExceeded},
		func(kind error) bool { return errors.Is(why, kind) }) {
		h.health.markAbsent(signer, why.Error())
	}
}

// ask has the first of a set lead the job.
func (h *hostedRequest) ask(ctx context.Context, signers quorum.Set) (signature []byte, err error) {
	keepPool := len(h.job.With) == h.env.Manifest.Signers()
	slow := func(rejected int) {
		stage := fmt.Sprintf("signers %s are preparing attempt %d; four or five are usual", signers, rejected+1)
		h.job.Progress(party.Progress{Stage: stage, Done: uint64(rejected)})
	}
	if signers[0] == h.self {
		return h.leadJob(ctx, h.ticket, signers, keepPool, slow)
	}
	leader, patience := h.members[signers[0]], time.Duration(0)
	if h.env.Daemon {
		patience = transport.Patience
	}
	err = leader.await(ctx, patience, func() (err error) {
		signature, err = leader.lead(signers, keepPool, slow)
		return err
	})
	if err == nil && h.env.Manifest.Key.VerifyMu(&h.ticket.μ, signature) != nil {
		return nil, complaints{{kind: failedCheck, by: h.self, against: leader.signer, text: "signature"}}
	}
	return signature, err
}

// noQuorum says why each signer or set did not sign.
func (h *hostedRequest) noQuorum(ctx context.Context) error {
	if len(h.missing)+len(h.failures) == 0 {
		return fmt.Errorf("the signers had not finished: %w", context.Cause(ctx))
	}
	var notes []string
	for _, f := range h.failures {
		notes = append(notes, fmt.Sprintf("among signers %s, %v", f.set, f.why))
	}
	if ctx.Err() != nil {
		notes = append(notes, context.Cause(ctx).Error())
	}
	return &quorum.Error{Need: h.env.Manifest.Threshold, Asked: len(h.job.With), Missing: h.missing, Notes: notes}
}
