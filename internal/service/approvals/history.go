package approvals

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/approvalpage"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
)

const (
	// maxHistory bounds the past requests on which the operator decided, and apart
	// from them the others, so that no client can push a decision out.
	maxHistory = 256
	// askAgain is the pause before asking again about a request that was not known.
	askAgain = time.Minute

	// Delivering is the audit log's operation for a decision that the servers did not take.
	Delivering = "deliver"
	// deniedPrefix begins a denial in the audit log. The quoted reason follows.
	deniedPrefix = "denied by the operator: "
)

// A history holds the operator's decisions, as the audit log has them, and the
// requests that a Desk has listed. The zero value is ready for use.
type history struct {
	reading sync.Mutex
	head    audit.Head // how far the log has been read

	mu     sync.Mutex
	byID   map[string]*past
	listed bool // the last listing worked
}

type past struct {
	approvalpage.Record
	open, described bool
	// earlier stands again if the servers do not take the latest decision.
	earlier       approvalpage.Decision
	since, missed time.Time // when it first came up or was decided; when it was not known
}

// list notes which requests are open, if that is known.
func (h *history) list(sheets []*review.Sheet, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.listed = err == nil; err != nil {
		return
	}
	for _, p := range h.byID {
		p.open = false
	}
	for _, s := range sheets {
		p := h.at(s.ID, time.Now())
		summary, part := p.Summary, p.Part
		p.Sheet, p.open, p.Outcome = *s, true, request.Open
		p.Summary, p.Part = summary, part
	}
	h.trim()
}

func (h *history) at(id string, now time.Time) *past {
	if h.byID == nil {
		h.byID = map[string]*past{}
	}
	if h.byID[id] == nil {
		h.byID[id] = &past{since: now}
	}
	return h.byID[id]
}

// describe keeps what the reading of a message has shown.
func (h *history) describe(s *review.Sheet) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if p := h.byID[s.ID]; p != nil {
		p.Summary, p.Part, p.described = s.Summary, s.Part, true
	}
}

// summarize gives s what describe has kept, and reports whether there is any.
func (h *history) summarize(s *review.Sheet) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	p := h.byID[s.ID]
	if p != nil {
		s.Summary, s.Part = p.Summary, p.Part
	}
	return p != nil && p.described
}

// fail keeps why a decision did not go through, or forgets it.
func (h *history) fail(id, why string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if p := h.byID[id]; p != nil {
		p.Failure = review.Text(why)
	}
}

// readLog takes in what the audit log has gained.
func (h *history) readLog(ctx context.Context, path string) error {
	h.reading.Lock()
	defer h.reading.Unlock()
	for record, err := range audit.ReadAfter(path, h.head) {
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		h.head = record.Head
		h.take(&record.Entry)
	}
	return nil
}

func (h *history) take(e *audit.Entry) {
	h.mu.Lock()
	defer h.mu.Unlock()
	p := h.byID[e.ID]
	quoted, denied := strings.CutPrefix(e.Detail, deniedPrefix)
	switch {
	case e.ID == "":
		return
	case e.Event == audit.Refused && denied:
		reason, err := strconv.Unquote(quoted)
		if err != nil { // the log has cut it
			reason = quoted
		}
		p = h.decide(e, approvalpage.Decision{Decision: "denied", Decided: e.Time, Denial: review.Text(reason)})
	case e.Event == audit.Allowed && e.Detail == audit.ByOperator && (p == nil || p.Decision.Decision != "approved"):
		p = h.decide(e, approvalpage.Decision{Decision: "approved", Decided: e.Time})
	case p == nil:
		return
	case e.Event == audit.Failed && (e.Operation == Delivering || e.Operation == "approve"):
		p.Decision, p.Failure = p.earlier, cmp.Or(p.Failure, review.Text("Your decision did not go through: "+e.Detail))
	}
	if p.Summary == nil && e.Subject != "" {
		p.Summary = &review.Field{Name: "For", Value: review.Text(e.Subject)}
	}
	if len(h.byID) > 4*maxHistory+filed.MaxOpen {
		h.trim()
	}
}

func (h *history) decide(e *audit.Entry, d approvalpage.Decision) *past {
	p := h.at(e.ID, e.Time)
	p.earlier, p.Decision, p.since = p.Decision, d, e.Time
	if p.ID == "" {
		p.Sheet = review.Sheet{
			ID: e.ID, Client: review.Text(cmp.Or(e.Client, "unknown")), ClientKey: e.ClientKey,
			Reason: review.Text(e.Reason), Name: review.Text(e.Name), Context: review.Text(e.Context), SHA256: hex.EncodeToString(e.SHA256),
		}
		if e.Size != nil {
			p.Size = *e.Size
		}
	}
	return p
}

func (h *history) latestFirst() []*past {
	return slices.SortedFunc(maps.Values(h.byID), func(x, y *past) int { return cmp.Or(y.since.Compare(x.since), strings.Compare(x.ID, y.ID)) })
}

func (h *history) trim() {
	kept := map[bool]int{}
	for _, p := range h.latestFirst() {
		if own := !p.Decided.IsZero() || p.Failure != ""; !p.open {
			if kept[own]++; kept[own] > maxHistory {
				delete(h.byID, p.ID)
			}
		}
	}
}

// findEndings asks what became of the requests that are no longer listed.
func (h *history) findEndings(ctx context.Context, in Inbox) {
	h.mu.Lock()
	h.trim()
	unknown := slices.DeleteFunc(h.latestFirst(), func(p *past) bool {
		return !h.listed || p.open || p.Outcome.Err() != nil || time.Since(p.missed) < askAgain
	})
	h.mu.Unlock()
	var asking errgroup.Group
	asking.SetLimit(filed.MaxOpenPerClient)
	for _, p := range unknown {
		asking.Go(func() error { h.findEnding(ctx, in, p); return nil })
	}
	_ = asking.Wait()
}

func (h *history) findEnding(ctx context.Context, in Inbox, p *past) {
	h.mu.Lock()
	id, err := parseID(p.ID)
	h.mu.Unlock()
	if err != nil {
		return
	}
	state, err := in.State(ctx, id)
	h.mu.Lock()
	defer h.mu.Unlock()
	if err == nil {
		p.Outcome, p.Detail, p.Progress, p.Deadline = state.Outcome, state.Detail, state.Progress, state.Deadline
		return
	}
	if p.Outcome = ""; errors.Is(err, fault.ErrRefused) {
		p.missed = time.Now()
	}
}

// records leaves out the open requests of which the list says all.
func (h *history) records() []approvalpage.Record {
	h.mu.Lock()
	defer h.mu.Unlock()
	records := []approvalpage.Record{}
	for _, p := range h.latestFirst() {
		if !p.open || !p.Decided.IsZero() || p.Failure != "" {
			records = append(records, p.Record)
		}
	}
	return records
}

// Denial words the operator's denial for the audit log.
func Denial(reason string) string { return deniedPrefix + strconv.Quote(reason) }
