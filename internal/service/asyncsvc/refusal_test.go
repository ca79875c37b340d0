package asyncsvc_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/asyncsvc"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

func TestBadApprovalsLeaveTheRequestUsable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("a release")
		first, second := f.approval(1), f.approval(2)
		check(t, f.deliver(first))

		altered := slices.Clone(second.Decision)
		altered[len(altered)/2] ^= 1
		for name, c := range map[string]struct {
			decision []byte
			reason   error
		}{
			"the same again":    {first.Decision, async.ErrRepeated},
			"a second approval": {f.approval(1).Decision, async.ErrRepeated},
			"altered":           {altered, async.ErrAltered},
			"cut short":         {second.Decision[:100], async.ErrAltered},
			"empty":             {nil, async.ErrAltered},
			"another request's": {g.file("a release").approval(2).Decision, async.ErrForeign},
			"another group's":   {newGroup(t, 2, 3).file("a release").approval(2).Decision, async.ErrForeign},
		} {
			err := f.deliver(&async.Envelope{Request: f.id, Decision: c.decision})
			if !errors.Is(err, fault.ErrRefused) || !strings.Contains(err.Error(), c.reason.Error()) {
				t.Errorf("%s: got %v, want the refusal: %v", name, err, c.reason)
			}
		}
		refused(t, f.deny(1, "changed my mind"), async.ErrRepeated)
		unchecked, err := g.approver(1).Deny(t.Context(), f.papers(), "changed my mind")
		check(t, err)
		refused(t, f.deliver(unchecked), async.ErrRepeated)

		late := f.approval(3)
		check(t, f.deliver(second))
		f.signed()
		refused(t, f.deliver(late), request.ErrSigned)
	})
}

func TestExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.fileFor("a release", 5*time.Minute)
		f.approve(1)
		late := f.approval(2)
		time.Sleep(time.Until(f.request.Deadline) - time.Nanosecond)
		f.stalled()
		if err := f.ending().Err(); !errors.Is(err, request.ErrExpired) || !strings.Contains(err.Error(), "1 of 2 approvals") {
			t.Fatalf("got %v", err)
		}
		if late := time.Since(f.request.Deadline); late != 0 {
			t.Errorf("it ended %v after its deadline", late)
		}
		refused(t, f.deliver(late), request.ErrExpired)
		f.erased()
	})
}

func TestDenials(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("a release")
		check(t, f.deny(1, "wrong \x1b[2Jtag"))
		refused(t, f.deliver(f.approval(1)), async.ErrRepeated)
		refused(t, f.deny(2, strings.Repeat("x", async.MaxDenialReason+1)), errors.New("over the limit"))
		g.restart(0)
		f.stalled()

		check(t, f.deny(3, ""))
		err := f.ending().Err()
		if !errors.Is(err, request.ErrDenied) || !strings.Contains(err.Error(), "signer-1 denied: wrong ⟦U+001B⟧[2Jtag; signer-3 denied") {
			t.Errorf("got %v", err)
		}
		f.erased()
	})
}

func TestClientsSeeOnlyTheirOwnRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f, ctx := g.file("a release"), t.Context()
		second := g.AddClient("second")
		other := clientOf(second)
		if ids, err := other.List(ctx); err != nil || len(ids) > 0 {
			t.Errorf("listed %v, %v", ids, err)
		}
		_, _, err := other.Papers(ctx, f.id, true)
		refused(t, err, asyncsvc.ErrUnknown)
		refused(t, other.Cancel(ctx, f.id), asyncsvc.ErrUnknown)
		refused(t, other.File(ctx, f.request, request.Bytes(f.message)), errors.New("only the requests that it has signed"))
		if _, err := g.direct(second.Machine, 0).Sync(ctx, &asyncpb.SyncRequest{Id: f.id[:], Ending: new(asyncpb.Ending)}); !errors.Is(err, fault.ErrRefused) {
			t.Errorf("a client may sync: %v", err)
		}
		if err := g.approver(1).Client().Cancel(ctx, f.id); !errors.Is(err, fault.ErrRefused) {
			t.Errorf("a signer may cancel: %v", err)
		}
		f.stalled()

		check(t, g.client.Cancel(ctx, f.id))
		_, err = other.State(ctx, f.id)
		refused(t, err, asyncsvc.ErrUnknown)
	})
}

func TestServersAdmitForThemselves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		message, ctx := request.Bytes([]byte("a release")), t.Context()
		r := g.request(request.Input{Message: message}, time.Hour)
		refused(t, g.client.File(ctx, r, request.Bytes([]byte("A RELEASE"))), request.ErrOtherMessage)
		filing{testGroup: g, id: r.Hash()}.erased()

		stranger := g.Stranger("stranger")
		theirs, err := request.New(ctx, g.manifest, stranger.Session().Identity, request.Input{Message: message}, time.Hour)
		check(t, err)
		refused(t, clientOf(stranger).File(ctx, theirs, message), errors.New("does not accept this identity"))

		// What one server refuses does not stay open on the other.
		g.Server(2).EditPolicy(`max_size = "unlimited"`, `max_size = "1 B"`)
		refused(t, g.client.File(ctx, r, message), fmt.Errorf("server-2: %w", policy.ErrSize))
		if open := g.openOn(0); open > 0 {
			t.Errorf("server-1 still has %d open", open)
		}
	})
}

func TestLimitsOnOpenRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		var last filing
		for range filed.MaxOpenPerClient {
			last = g.file("")
		}
		check(t, g.client.File(t.Context(), last.request, nil)) // the same one again
		r := g.request(request.Input{Message: request.Bytes(nil)}, time.Hour)
		refused(t, g.client.File(t.Context(), r, nil), fmt.Errorf("this client has %d open requests", filed.MaxOpenPerClient))
		check(t, g.client.Cancel(t.Context(), last.id))
		check(t, g.client.File(t.Context(), r, nil))

		// The other two limits are reached by reservations, as by uploads under way.
		g = newGroup(t, 2, 3)
		r, s := g.request(request.Input{Message: request.Bytes(nil)}, time.Hour), g.puppet()
		reserve := func(size int64) error {
			r := *r
			r.Client, r.Size = grouptest.Identity(t).Public(), size
			return s.Reserve(&r)
		}
		const large = filed.MaxHeld / async.MaxMessage
		for range large {
			check(t, reserve(async.MaxMessage))
		}
		refused(t, reserve(1), errors.New("would exceed 1024 MiB"))
		check(t, reserve(filed.MaxHeldLong)) // long messages have room of their own
		for range filed.MaxOpen - large - 1 {
			check(t, reserve(0))
		}
		refused(t, reserve(0), fmt.Errorf("there are %d open requests", filed.MaxOpen))
	})
}

func TestWhatTheSignerSees(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("version 1.2\n")
		external := g.request(request.Input{Mu: &f.request.Mu}, time.Hour)
		check(t, g.client.File(t.Context(), external, nil))
		unseen := filing{testGroup: g, id: external.Hash()}
		f.approve(3)
		g.Signer(1).EditPolicy("external_mu = true", "external_mu = false")

		list, err := g.reviewer(1).Pending(t.Context())
		check(t, err)
		if len(list) != 2 {
			t.Fatalf("%d requests are listed", len(list))
		}
		s, err := f.review(1, nil)
		check(t, err)
		if s.Client != "client" || s.Reason != "because" || s.Context != "test" || s.Size != 12 || s.Obstacle != "" ||
			!s.Deadline.Equal(f.request.Deadline) || s.SHA256 != fmt.Sprintf("%x", f.request.SHA256) ||
			!slices.Equal(s.Content.Lines, []review.Text{"version 1.2"}) || !slices.Equal(s.Progress.Approved, []int{3}) {
			t.Errorf("the sheet is %+v", s)
		}

		s, err = unseen.review(1, nil)
		check(t, err)
		if s.Content.Kind != review.KindUnseen || len(s.Content.Warnings) == 0 || s.SHA256 != "" || s.Obstacle == "" {
			t.Errorf("the sheet of an external μ is %+v", s)
		}
		_, err = unseen.review(1, request.Bytes([]byte("anything")))
		refused(t, err, errors.New("cannot check against your copy"))
		refused(t, g.approver(1).Inbox().Approve(t.Context(), external.Hash(), nil), policy.ErrExternalMu)
		check(t, g.approver(1).Inbox().Deny(t.Context(), external.Hash(), "cannot see it"))
		check(t, g.approver(2).Inbox().Approve(t.Context(), unseen.id, nil))
		if p := unseen.stalled().Progress; p.String() != "1 of 2 approvals (signer-2); signer-1 denied: cannot see it" {
			t.Errorf("progress is %s", p)
		}
	})
}
