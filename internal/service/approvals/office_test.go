package approvals_test

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const self = 3

// An office is a signer's home, with an Inbox whose requests the test keeps.
type office struct {
	t      *testing.T
	home   *store.Home
	log    *audit.Log
	client *group.Identity

	mu        sync.Mutex
	manifest  *group.Manifest
	papers    []*paper
	down      bool
	decisions []string
}

type paper struct {
	*request.Request
	id       string
	message  []byte // nil if it is not kept
	outcome  request.Outcome
	progress review.Progress
	byPolicy bool
	refusal  error // of any decision
}

func newOffice(t *testing.T) *office {
	t.Helper()
	o := &office{t: t, client: grouptest.Identity(t)}
	var err error
	o.home, err = store.Create(store.Dir(t.TempDir()), nil)
	check(t, err)
	check(t, o.home.WriteFile(store.PolicyFile, policy.Default(false, policy.Client{Name: "release-desk", Fingerprint: o.client.Public().Fingerprint()})))
	check(t, o.home.SetName("Ada"))
	o.log, err = audit.Open(o.home.Path(store.AuditFile))
	check(t, err)
	t.Cleanup(func() { check(t, o.log.Close()) })
	o.begin(grouptest.Deal(t, group.ProfileMPC, 3, 5).Manifest)
	return o
}

func (o *office) begin(m *group.Manifest) {
	o.change(func() { o.manifest = m })
	check(o.t, errors.Join(o.home.Stage(m, nil), o.home.Activate(m.Epoch, nil)))
}

// refresh moves the home to its next epoch.
func (o *office) refresh() {
	parts := *o.manifest
	parts.Epoch, parts.Previous = parts.Epoch+1, parts.Hash()
	m, err := group.NewManifest(parts)
	check(o.t, err)
	o.begin(m)
}

func (o *office) change(do func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	do()
}

func (o *office) desk() *approvals.Desk {
	desk, err := approvals.OpenDesk(o.home, func() (*approvals.Reviewer, func() error, error) {
		epoch, err := o.home.Current()
		if err != nil {
			return nil, nil, err
		}
		rules, err := policy.Open(o.home.Path(store.PolicyFile))
		env := &party.Env{Host: &party.Host{Home: o.home, Policy: rules}, Manifest: epoch.Manifest, Party: group.Signer(self)}
		return approvals.NewReviewer(env, inbox{o, epoch.Manifest}), func() error { return nil }, err
	})
	check(o.t, err)
	o.t.Cleanup(func() { check(o.t, desk.Close()) })
	return desk
}

func (o *office) file(in request.Input, message []byte, approved ...int) *paper {
	o.t.Helper()
	in.Message = request.Bytes(message)
	r, err := request.New(o.t.Context(), o.manifest, o.client, in, 71*time.Hour)
	check(o.t, err)
	p := &paper{Request: r, id: r.Hash().String(), message: message, outcome: request.Open, progress: review.Progress{
		Threshold: 3, Signers: 5, Approved: append([]int{}, approved...), Denied: []review.Note{}, SetAside: []review.Note{},
	}}
	o.change(func() { o.papers = append(o.papers, p) })
	return p
}

func (o *office) text(name, reason string) *paper {
	return o.file(request.Input{Name: name, Reason: reason}, []byte("The text of "+name+".\n"))
}

func (o *office) expectDecisions(want ...string) {
	o.t.Helper()
	o.mu.Lock()
	defer o.mu.Unlock()
	if !slices.Equal(o.decisions, want) {
		o.t.Errorf("the decisions are %q, want %q", o.decisions, want)
	}
}

// An inbox works, like the servers, only in the current epoch.
type inbox struct {
	*office
	epoch *group.Manifest
}

func (in inbox) each(see func(*paper)) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	switch {
	case in.down:
		return errors.Join(transport.Unavailable("server-1: connection refused"), transport.Unavailable("server-2: connection refused"))
	case in.epoch.Hash() != in.manifest.Hash():
		return transport.ErrWrongEpoch
	}
	for _, p := range in.papers {
		if p.outcome == request.Open && p.Manifest != in.manifest.Hash() {
			p.outcome = request.Failed
		}
		see(p)
	}
	return nil
}

func (in inbox) with(id digest.Digest, use func(*paper) error) error {
	text, result := id.String(), fault.Refused(errors.New("no such request"))
	if err := in.each(func(p *paper) {
		if p.id == text {
			result = use(p)
		}
	}); err != nil {
		return err
	}
	return result
}

func (p *paper) waiting() *approvals.Waiting {
	w := &approvals.Waiting{Request: p.Request, Progress: new(p.progress), ByPolicy: p.byPolicy}
	if message := string(p.message); p.message != nil {
		w.Message = func(_ context.Context, use func(io.Reader) error) error { return use(strings.NewReader(message)) }
	}
	return w
}

func (in inbox) List(context.Context) (open []*approvals.Waiting, err error) {
	err = in.each(func(p *paper) {
		if p.outcome == request.Open {
			open = append(open, p.waiting())
		}
	})
	return open, err
}

func (in inbox) Get(_ context.Context, id digest.Digest) (w *approvals.Waiting, err error) {
	err = in.with(id, func(p *paper) error { w = p.waiting(); return p.outcome.Err() })
	return w, err
}

func (in inbox) State(_ context.Context, id digest.Digest) (s *filed.State, err error) {
	err = in.with(id, func(p *paper) error { s = filed.NewState(p.Request, p.outcome, new(p.progress)); return nil })
	return s, err
}

func (in inbox) Approve(ctx context.Context, id digest.Digest, _ *request.Message) error {
	return in.decide(ctx, id, audit.Allowed, audit.ByOperator, func(p *paper) {
		p.progress.Approved = append(slices.Clone(p.progress.Approved), self)
		in.decisions = append(in.decisions, "approve "+p.Name)
	})
}

func (in inbox) Deny(ctx context.Context, id digest.Digest, reason string) error {
	return in.decide(ctx, id, audit.Refused, approvals.Denial(reason), func(p *paper) {
		p.progress.Denied = append(slices.Clone(p.progress.Denied), review.Note{Signer: self, Reason: review.Text(reason)})
		in.decisions = append(in.decisions, "deny "+p.Name+": "+reason)
	})
}

func (in inbox) decide(ctx context.Context, id digest.Digest, event audit.Event, detail string, apply func(*paper)) error {
	return in.with(id, func(p *paper) error {
		if err := errors.Join(p.outcome.Err(), p.refusal); err != nil {
			return err
		}
		apply(p)
		return in.log.Append(ctx, audit.ForRequest(p.Request, in.epoch.Epoch, "release-desk").With(event, detail))
	})
}
