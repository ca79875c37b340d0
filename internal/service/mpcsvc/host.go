package mpcsvc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

const (
	// maxTries is the number of jobs after which a request is given up.
	maxTries = maxMajorityTries + 12
	// admitWait is how long, at T = 2, the host waits for a signer's decision after
	// the last that came, before it plans without that signer.
	admitWait = 500 * time.Millisecond
	// slowRate is the bytes a second at which a signer may read a message.
	slowRate = 8 << 20
)

// A hostedRequest is one request at the signer that took it from the client.
//
// The host waits for nobody in particular. A signer that is late to admit the
// request is planned around, and a job that is overdue is joined by another set's.
// Both stay open, and count again as soon as they answer. All this state belongs
// to the goroutine of Sign.
type hostedRequest struct {
	*service
	job     *party.AdmittedRequest
	ticket  *ticket
	began   time.Time
	replies chan reply
	over    chan struct{}
	wake    time.Time // the next time at which passed would change its mind

	members  map[int]*member // those that have been asked
	missing  map[int]error   // those that will not sign
	tries    []*try
	failures []failure

	// Of the peers' admissions: when the last came, and what the first and the last took.
	lastAdmission           time.Time
	firstDelay, latestDelay time.Duration
}

// A member is another signer, to which the request has been offered.
type member struct {
	*peerCall
	asked    time.Time
	wait     time.Duration
	admitted bool
}

// Sign tries one set after another, until one signs or none is left.
func (s *service) Sign(ctx context.Context, job *party.AdmittedRequest) (*party.Signed, error) {
	if s.unfit != nil {
		return nil, s.unfit
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	h := &hostedRequest{
		service: s, job: job, ticket: s.tickets.issue(job.Request), began: time.Now(),
		replies: make(chan reply), over: make(chan struct{}), members: map[int]*member{}, missing: map[int]error{},
	}
	defer h.close()
	for h.advance(ctx) {
		var wake <-chan time.Time
		if !h.wake.IsZero() {
			wake = time.After(time.Until(h.wake))
		}
		select {
		case r := <-h.replies:
			if signed, err := h.handle(r); signed != nil || err != nil {
				return signed, err
			}
		case <-wake:
		case <-ctx.Done():
		}
	}
	return nil, h.noQuorum(ctx)
}

// hear hands r to Sign, from another goroutine.
func (h *hostedRequest) hear(r reply) {
	select {
	case h.replies <- r:
	case <-h.over:
	}
}

// passed reports whether t has come, and if not has Sign wake then. Where the
// group runs in one process, nobody is ever late.
func (h *hostedRequest) passed(t time.Time) bool {
	if !h.env.Daemon {
		return false
	}
	if !time.Now().Before(t) {
		return true
	}
	if h.wake.IsZero() || t.Before(h.wake) {
		h.wake = t
	}
	return false
}

// advance does what is due, and reports whether anything is left to wait for.
func (h *hostedRequest) advance(ctx context.Context) bool {
	if h.wake = (time.Time{}); ctx.Err() != nil {
		return false
	}
	open, timely := h.reviewTries()
	if timely || len(h.tries) == maxTries {
		return open > 0
	}
	left := slices.DeleteFunc(slices.Clone(h.job.With), func(i int) bool { return h.missing[i] != nil })
	signers := h.nextSet(slices.DeleteFunc(slices.Clone(left), h.late))
	if signers == nil {
		// Only signers that are late could make a set. Any of them may be first.
		if h.nextSet(left) == nil {
			// The error should hold every reason that is about to come.
			return open > 0 || slices.ContainsFunc(left, func(i int) bool { return h.members[i] != nil && !h.members[i].admitted && !h.late(i) })
		}
		h.enlist(ctx, left)
	} else if h.enlist(ctx, signers) {
		h.launch(ctx, signers)
		h.reviewTries()
	}
	return true
}

// enlist offers the request to the signers that have not seen it, and reports
// whether all have admitted it.
func (h *hostedRequest) enlist(ctx context.Context, signers []int) (all bool) {
	all = true
	for _, i := range signers {
		if i == h.self {
			continue
		}
		if h.members[i] == nil {
			wait := h.scaled(admitWait)
			if h.health.isAway(i) {
				wait /= 4
			}
			wait += time.Duration(min(h.job.Request.Size/(slowRate/1000), 1<<32)) * time.Millisecond
			h.members[i] = &member{peerCall: h.call(ctx, i, h.env.Dial(group.Signer(i))), asked: time.Now(), wait: wait}
			h.late(i) // to wake when it is
		}
		all = all && h.members[i].admitted
	}
	return all
}

// late reports whether a signer is keeping the others waiting. Where all are slow,
// none is late.
func (h *hostedRequest) late(signer int) bool {
	m := h.members[signer]
	if m == nil || m.admitted {
		return false
	}
	since := m.asked
	if h.lastAdmission.After(since) {
		since = h.lastAdmission
	}
	return h.passed(since.Add(m.wait + min(h.latestDelay/2, 10*admitWait)))
}

// handle takes in one reply. It returns the request's result, if that is known.
func (h *hostedRequest) handle(r reply) (*party.Signed, error) {
	m := h.members[r.signer]
	switch {
	case h.missing[r.signer] != nil:
	case errors.Is(r.err, feed.ErrSource):
		return nil, r.err
	case r.err != nil:
		h.lose(r.signer, r.err)
	case m == nil || m.admitted:
		return h.handleAnswer(r), nil
	case r.GetAdmitted() == nil:
		h.lose(r.signer, errNonsense)
	default:
		if h.latestDelay = time.Since(m.asked); h.lastAdmission.IsZero() {
			h.firstDelay = h.latestDelay
		}
		m.admitted, h.lastAdmission = true, time.Now()
		h.health.admitted(r.signer, r.GetAdmitted().GetMajority())
	}
	return nil, nil
}

// lose goes on without a signer, and without the jobs that it leads.
func (h *hostedRequest) lose(signer int, why error) {
	h.members[signer].cancel(nil)
	h.missing[signer] = why
	for _, t := range h.tries {
		t.ended = t.ended || t.set[0] == signer
	}
	// A refusal holds for this request alone, and a deadline is no fault of the signer's.
	if !slices.ContainsFunc([]error{fault.ErrRefused, fault.ErrInput, context.Canceled, context.DeadlineExceeded},
		func(kind error) bool { return errors.Is(why, kind) }) {
		h.health.markAbsent(signer, why.Error())
	}
}

func (h *hostedRequest) close() {
	close(h.over)
	h.tickets.withdraw(h.ticket)
	for i, m := range h.members {
		if h.missing[i] == nil && h.late(i) {
			h.health.markSlow(i)
		}
		if h.env.Daemon {
			go m.dismiss(m.admitted)
		} else {
			m.dismiss(m.admitted) // the process may be about to exit
		}
	}
}

// noQuorum says why each signer or set did not sign.
func (h *hostedRequest) noQuorum(ctx context.Context) error {
	var notes []string
	for _, f := range h.failures {
		notes = append(notes, fmt.Sprintf("among signers %s, %v", f.set, f.why))
	}
	if ctx.Err() != nil {
		notes = append(notes, context.Cause(ctx).Error())
		for i, m := range h.members {
			if !m.admitted && h.missing[i] == nil {
				h.missing[i] = fmt.Errorf("it had not decided: %w", context.Cause(ctx))
			}
		}
	}
	if len(h.missing)+len(h.failures) == 0 {
		return fmt.Errorf("the signers had not finished: %w", context.Cause(ctx))
	}
	return &quorum.Error{Need: h.env.Manifest.Threshold, Asked: len(h.job.With), Missing: h.missing, Notes: notes}
}

// leadHere is Lead for a set that the host leads itself.
func (h *hostedRequest) leadHere(ctx context.Context, signers quorum.Set, lead *mpcpb.AdmitRequest_Lead) {
	// The node records the request's result.
	_ = h.answerLead(ctx, h.ticket, signers, lead, func(m *mpcpb.AdmitResponse) { h.hear(reply{signer: h.self, AdmitResponse: m}) })
}
