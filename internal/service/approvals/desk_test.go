package approvals_test

import (
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/approvalpage"
	"github.com/quorate/quorate/internal/service/asyncsvc"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/inboxsvc"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/service/servicetest"
)

// deskAt opens the Desk of a signer in a real group. wiped counts the shares that it has let go.
func deskAt(t *testing.T, m *servicetest.Machine) (desk *approvals.Desk, wiped *atomic.Int32) {
	wiped = new(atomic.Int32)
	desk, err := approvals.OpenDesk(m.Home, func() (*approvals.Reviewer, func() error, error) {
		env, release, err := node.OpenEnv(m.Home, m.Network())
		check(t, err)
		var in approvals.Inbox
		if env.Manifest.Profile == group.ProfileAsync {
			a, err := asyncsvc.NewApprover(env)
			check(t, err)
			in = a.Inbox()
		} else {
			in, err = inboxsvc.NewOperator(env)
			check(t, err)
		}
		return approvals.NewReviewer(env, in), func() error { wiped.Add(1); return release() }, nil
	})
	check(t, err)
	t.Cleanup(func() { check(t, desk.Close()) })
	return desk, wiped
}

// story polls as the page does, and sums the history up.
func story(t *testing.T, desk *approvals.Desk) string {
	_, err := desk.Pending(t.Context())
	check(t, err)
	records, err := desk.History(t.Context())
	check(t, err)
	var lines []string
	for _, r := range records {
		lines = append(lines, strings.Join(strings.Fields(strings.Join([]string{string(r.Name), string(r.Outcome), r.Decision.Decision, string(r.Denial)}, " ")), " "))
	}
	slices.Sort(lines)
	return strings.Join(lines, "; ")
}

func file(t *testing.T, g *servicetest.Group, name string, window time.Duration) *request.Request {
	r, err := g.Client().File(t.Context(), request.Input{Name: name, Message: request.Bytes([]byte(name))}, client.Options{Timeout: window})
	check(t, err)
	time.Sleep(3 * time.Second)
	return r
}

func TestDeskInEveryProfile(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync} {
		t.Run(string(profile), func(t *testing.T) {
			servicetest.Run(t, servicetest.Plan(profile, 2, 2), func(t *testing.T, g *servicetest.Group) {
				ctx := t.Context()
				g.Signer(1).EditPolicy("# approval =", "approval =")
				g.Signer(2).EditPolicy("# approval =", "approval =")
				g.Start()
				desk, wiped := deskAt(t, g.Signer(1))
				id := func(name string) string { return file(t, g, name, time.Hour).Hash().String() }
				a, b, c := id("a"), id("b"), file(t, g, "c", time.Hour)
				file(t, g, "d", 20*time.Second)
				if got := story(t, desk); got != "" {
					t.Errorf("open requests are history: %s", got)
				}
				check(t, errors.Join(desk.Approve(ctx, a), desk.Deny(ctx, b, `"no"`)))
				if desk.Deny(ctx, a, "after all") == nil || desk.Approve(ctx, a[:8]) == nil {
					t.Error("a second decision, or part of an id, was taken")
				}
				check(t, g.Client().Do(ctx, func(s *client.Session) error { return s.Keeper().Cancel(ctx, c.Hash()) }))
				time.Sleep(30 * time.Second)
				if got, want := story(t, desk), `a open approved; b denied denied "no"; c cancelled; d expired`; got != want {
					t.Errorf("the history is %q, want %q", got, want)
				}

				check(t, g.Signer(1).Refresh())
				time.Sleep(10 * time.Second)
				if n := wiped.Load(); n != 1 {
					t.Errorf("an idle desk has wiped %d shares after a refresh", n)
				}
				check(t, desk.Approve(ctx, id("e")))
				later, _ := deskAt(t, g.Signer(1))
				if got, want := story(t, later), `a failed approved; b denied denied "no"; e open approved`; got != want {
					t.Errorf("a later run's history is %q, want %q", got, want)
				}
			})
		})
	}
}

func TestDecisionThatTheServersDoNotTake(t *testing.T) {
	servicetest.Run(t, servicetest.Plan(group.ProfileAsync, 2, 3), func(t *testing.T, g *servicetest.Group) {
		ctx, signer := t.Context(), g.Start().Signer(1)
		r := file(t, g, "a", time.Hour)
		a, err := asyncsvc.NewApprover(signer.Env())
		check(t, err)
		papers, _, err := a.Client().Papers(ctx, r.Hash(), false)
		check(t, err)
		check(t, g.Client().Do(ctx, func(s *client.Session) error { return s.Keeper().Cancel(ctx, r.Hash()) }))
		denial, err := a.Deny(ctx, papers, "no")
		check(t, err)
		if _, err := a.Deliver(ctx, r, denial); err == nil {
			t.Fatal("the servers took a denial of a cancelled request")
		}
		entries := signer.Audit()
		if last := entries[len(entries)-1]; last.Event != audit.Failed || !strings.Contains(last.Detail, "the servers refused the decision") {
			t.Errorf("the log ends with %+v", last)
		}
		desk, _ := deskAt(t, signer)
		if got := story(t, desk); got != "a cancelled" {
			t.Errorf("the history is %q", got)
		}

		g.Server(1).Stop()
		g.Server(2).Stop()
		_, err = desk.Pending(ctx)
		if trouble, ok := errors.AsType[*approvalpage.Trouble](err); !ok || trouble.Words != "The servers cannot be reached." {
			t.Errorf("with the servers down: %v", err)
		}
	})
}

func TestEndedRequestsPushOutNoDecision(t *testing.T) {
	o := newOffice(t)
	desk, first := o.desk(), o.text("first", "")
	check(t, desk.Approve(t.Context(), first.id))
	for i := range 300 {
		r := *first.Request // the Inbox vouches for signatures
		r.ID[0], r.ID[1], r.Name, r.Size = byte(i), byte(i>>8), "flood", 1<<20
		o.papers = append(o.papers, &paper{Request: &r, id: r.Hash().String(), outcome: request.Open})
	}
	story(t, desk)
	for _, p := range o.papers {
		p.outcome = request.Cancelled
	}
	got := story(t, desk)
	if n := strings.Count(got, "flood"); n != 256 || !strings.HasPrefix(got, "first cancelled approved") {
		t.Errorf("the history has %d others, and begins %.40q", n, got)
	}
}
