package asyncsvc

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
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/asyncclient"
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

		late := f.approval(3)
		check(t, f.deliver(second))
		f.signed()
		refused(t, f.deliver(late), asyncclient.ErrSigned)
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
		if err := f.ending().Err(); !errors.Is(err, asyncclient.ErrExpired) || !strings.Contains(err.Error(), "1 of 2 approvals") {
			t.Fatalf("got %v", err)
		}
		if late := time.Since(f.request.Deadline); late != 0 {
			t.Errorf("it ended %v after its deadline", late)
		}
		refused(t, f.deliver(late), asyncclient.ErrExpired)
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
		if !errors.Is(err, asyncclient.ErrDenied) || !strings.Contains(err.Error(), "signer-1 denied: wrong ⟦U+001B⟧[2Jtag; signer-3 denied") {
			t.Errorf("got %v", err)
		}
		f.erased()
	})
}

func TestClientsSeeOnlyTheirOwnRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f, ctx := g.file("a release"), t.Context()
		other := g.clientOf(g.clients[1])
		if ids, err := other.List(ctx); err != nil || len(ids) > 0 {
			t.Errorf("listed %v, %v", ids, err)
		}
		_, _, err := other.Papers(ctx, f.id, true)
		refused(t, err, errUnknown)
		refused(t, other.Cancel(ctx, f.id), errUnknown)
		refused(t, other.File(ctx, f.request, request.Bytes(f.message)), errors.New("only the requests that it has signed"))
		if _, err := g.direct(g.clients[1], 0).Sync(ctx, &asyncpb.SyncRequest{Id: f.id[:], Ending: failure(asyncclient.ErrFailed)}); !errors.Is(err, fault.ErrRefused) {
			t.Errorf("a client may sync: %v", err)
		}
		g.withApprover(1, func(d *Approver) {
			if err := d.Client().Cancel(ctx, f.id); !errors.Is(err, fault.ErrRefused) {
				t.Errorf("a signer may cancel: %v", err)
			}
		})
		f.stalled()

		check(t, g.client.Cancel(ctx, f.id))
		_, err = other.State(ctx, f.id)
		refused(t, err, errUnknown)
	})
}

func TestServersAdmitForThemselves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		message, ctx := request.Bytes([]byte("a release")), t.Context()
		r := g.request(request.Input{Message: message}, time.Hour)
		refused(t, g.client.File(ctx, r, request.Bytes([]byte("A RELEASE"))), request.ErrOtherMessage)
		filed{testGroup: g, id: r.Hash()}.erased()

		stranger := grouptest.Identity(t)
		theirs, err := request.New(ctx, g.manifest, stranger, request.Input{Message: message}, time.Hour)
		check(t, err)
		refused(t, g.clientOf(stranger).File(ctx, theirs, message), policy.ErrUnknownClient)

		// What one server refuses does not stay open on the other.
		g.editPolicy(servers[1], `max_size = "unlimited"`, `max_size = "1 B"`)
		refused(t, g.client.File(ctx, r, message), fmt.Errorf("server-2: %w", policy.ErrSize))
		if open := g.servers[0].open(); len(open) > 0 {
			t.Errorf("server-1 still has %d open", len(open))
		}
	})
}

func TestLimitsOnOpenRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		var last filed
		for range asyncclient.MaxOpenPerClient {
			last = g.file("")
		}
		check(t, g.client.File(t.Context(), last.request, nil)) // the same one again
		r := g.request(request.Input{Message: request.Bytes(nil)}, time.Hour)
		refused(t, g.client.File(t.Context(), r, nil), fmt.Errorf("this client has %d open requests", asyncclient.MaxOpenPerClient))
		check(t, g.client.Cancel(t.Context(), last.id))
		check(t, g.client.File(t.Context(), r, nil))

		// The other two limits are reached by reservations, as by uploads under way.
		s := newGroup(t, 2, 3).servers[0]
		reserve := func(size int64) error {
			r := *r
			r.Client, r.Size = grouptest.Identity(t).Public(), size
			d, err := s.newOpenRequest(&r)
			check(t, err)
			d.hasMessage = true
			_, err = s.reserve(d)
			return err
		}
		const large = MaxHeld / async.MaxMessage
		for range large {
			check(t, reserve(async.MaxMessage))
		}
		refused(t, reserve(1), errors.New("would exceed 1024 MiB"))
		check(t, reserve(MaxHeldLong)) // long messages have room of their own
		for range asyncclient.MaxOpen - large - 1 {
			check(t, reserve(0))
		}
		refused(t, reserve(0), fmt.Errorf("there are %d open requests", asyncclient.MaxOpen))
	})
}

func TestWhatTheSignerSees(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("version 1.2\n")
		external := g.request(request.Input{Mu: &f.request.Mu}, time.Hour)
		check(t, g.client.File(t.Context(), external, nil))
		f.approve(3)
		g.editPolicy(group.Signer(1), "external_mu = true", "external_mu = false")

		g.withApprover(1, func(d *Approver) {
			list, err := approvals.NewReviewer(d.env, d.Inbox()).Pending(t.Context())
			check(t, err)
			if len(list) != 2 {
				t.Fatalf("%d requests are listed", len(list))
			}
			s, err := d.review(t.Context(), f.id, nil)
			check(t, err)
			if s.Client != "releases" || s.Reason != "because" || s.Context != "test" || s.Size != 12 || s.Obstacle != "" ||
				!s.Deadline.Equal(f.request.Deadline) || s.SHA256 != fmt.Sprintf("%x", f.request.SHA256) ||
				!slices.Equal(s.Content.Lines, []review.Text{"version 1.2"}) || !slices.Equal(s.Progress.Approved, []int{3}) {
				t.Errorf("the sheet is %+v", s)
			}

			s, err = d.review(t.Context(), external.Hash(), nil)
			check(t, err)
			if s.Content.Kind != review.KindUnseen || len(s.Content.Warnings) == 0 || s.SHA256 != "" || s.Obstacle == "" {
				t.Errorf("the sheet of an external μ is %+v", s)
			}
			_, err = d.review(t.Context(), external.Hash(), request.Bytes([]byte("anything")))
			refused(t, err, errors.New("cannot check against your copy"))
			refused(t, d.Inbox().Approve(t.Context(), external.Hash(), nil), policy.ErrExternalMu)
			check(t, d.Inbox().Deny(t.Context(), external.Hash(), "cannot see it"))
		})
		g.withApprover(2, func(d *Approver) { check(t, d.Inbox().Approve(t.Context(), external.Hash(), nil)) })
		if p := (filed{testGroup: g, id: external.Hash()}).stalled().Progress; p.String() != "1 of 2 approvals (signer-2); signer-1 denied: cannot see it" {
			t.Errorf("progress is %s", p)
		}
	})
}
