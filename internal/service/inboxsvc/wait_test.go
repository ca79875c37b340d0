package inboxsvc_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/inbox"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/servicetest"
)

func (g testGroup) sleepStopped(d time.Duration) {
	for _, m := range g.Members() {
		m.Stop()
	}
	time.Sleep(d)
	g.Start()
}

// One signer is down at the filing, and all restart between the two approvals.
func TestSignWaitsForPeopleThroughRestarts(t *testing.T) {
	inBothProfiles(t, everyone, func(t *testing.T, g testGroup) {
		g.Signer(3).Stop()
		long := strings.Repeat("long ", 60_000)
		wait := g.signing(long, client.Options{})
		r := g.pending(1)
		if window := r.Deadline.Sub(r.Created); window != filed.DefaultWindow {
			t.Errorf("people have %v", window)
		}
		g.approve(r, 1)
		g.expect(r, request.Open)
		g.sleepStopped(time.Minute)
		g.approve(g.pending(3), 3)
		result, err := wait()
		check(t, err)
		if result.Request.Hash() != r.Hash() || !slices.Equal(result.Signers, []int{1, 3}) {
			t.Errorf("signers %v signed %s", result.Signers, result.Request.Hash())
		}
		if !slices.ContainsFunc(g.Signer(3).Audit(), func(e audit.Entry) bool {
			return e.ID == r.Hash().String() && e.Operation == "sign" && e.Event == audit.Allowed && e.Detail == "approved by the operator"
		}) {
			t.Errorf("the log does not say that a person approved: %+v", g.Signer(3).Audit())
		}
		refused(t, g.operator(2).Approve(t.Context(), r.Hash(), nil), "signed already")
	})
}

func TestDecisionsBearTheSignersNames(t *testing.T) {
	run(t, group.ProfileCoordinator, everyone, func(t *testing.T, g testGroup) {
		check(t, g.Signer(1).Home.SetName("Ada"))
		check(t, g.Signer(2).Home.SetName("Bob"))
		r := g.file(message)
		g.approve(g.pending(1), 1)
		own, err := g.operator(1).State(t.Context(), r.Hash())
		if check(t, err); own.Progress.String() != `1 of 2 approvals (signer-1 "Ada")` {
			t.Errorf("its operator sees %s", own.Progress)
		}
		check(t, g.operator(2).Deny(t.Context(), g.pending(2).Hash(), "no"))
		g.approve(g.pending(3), 3)
		if seen := g.expect(r, request.Signed).Progress.String(); seen != `2 of 2 approvals (signer-1 "Ada", signer-3); signer-2 "Bob" denied: no` {
			t.Errorf("the client sees %s", seen)
		}
		g.Await("the log has the name", func() bool {
			return slices.ContainsFunc(g.Signer(1).Audit(), func(e audit.Entry) bool { return strings.Contains(e.Detail, `approvals (signer-1 "Ada"`) })
		})
	})
}

func TestAMixedGroupAsksPeopleOnlyIfItMust(t *testing.T) {
	inBothProfiles(t, []int{1}, func(t *testing.T, g testGroup) {
		if result := g.Client().MustSign(message); slices.Contains(result.Signers, 1) {
			t.Fatalf("signers %v signed", result.Signers)
		}
		if open, _ := g.operator(1).List(t.Context()); len(open) > 0 || len(g.Signer(1).Audit()) > 0 {
			t.Error("the person was troubled")
		}
		if g.Manifest().Profile == group.ProfileCoordinator && strings.Contains(g.Coordinator().Log(), "avoiding") {
			t.Error("the signer lost standing for waiting")
		}

		// The try that finds a person missing, the filing and the signature draw once.
		for _, m := range g.Members() {
			m.EditPolicy(`rate = "unlimited"`, `rate = "1/day"`)
		}
		wait := g.signing("another", client.Options{With: []int{1, 2}})
		r := g.pending(1)
		g.expect(r, request.Open)
		refused(t, g.operator(3).Approve(t.Context(), r.Hash(), nil), "other signers")
		g.approve(r, 1)
		_, err := wait()
		check(t, err)
		_, err = g.Client().File(t.Context(), input("a third"), client.Options{})
		refused(t, err, "rate limit")
	})
}

func TestEndings(t *testing.T) {
	inBothProfiles(t, everyone, func(t *testing.T, g testGroup) {
		denied, cancelled, expired := g.file("denied"), g.file("cancelled"), g.file("expired")
		g.approve(cancelled, 1)
		g.Signer(3).Stop()
		check(t, errors.Join(g.operator(1).Deny(t.Context(), denied.Hash(), "no"), g.operator(2).Deny(t.Context(), denied.Hash(), "")))
		refused(t, g.expect(denied, request.Denied).Err(), "signer-1 denied: no")
		check(t, g.Client().Session().Keeper().Cancel(t.Context(), cancelled.Hash()))
		g.expect(cancelled, request.Cancelled)

		g.Signer(3).Start()
		late := g.operator(3)
		g.Await("the signer that was down learns both endings", func() bool {
			open, _ := late.List(t.Context())
			return len(open) == 1
		})
		for _, m := range g.Members() {
			if events := m.Events(cancelled.ID); slices.Contains(events, audit.Done) || !slices.Contains(events, audit.Failed) {
				t.Errorf("%s logs a cancelled request as %v", m, events)
			}
		}

		g.sleepStopped(filed.DefaultWindow + filed.KeepEnded - time.Hour)
		g.expect(expired, request.Expired)
		g.expect(denied, request.Denied)
		g.sleepStopped(time.Hour)
		time.Sleep(time.Second)
		if _, err := g.Client().Fetch(t.Context(), denied.Hash(), nil); !errors.Is(err, inbox.ErrUnknown) {
			t.Errorf("a week after its deadline: %v", err)
		}
	})
}

func TestInterruptingSignCancels(t *testing.T) {
	run(t, group.ProfileCoordinator, everyone, func(t *testing.T, g testGroup) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var r *request.Request
		_, err := g.Client().Sign(ctx, input(message), client.Options{Filed: func(filed *request.Request) { r = filed; cancel() }})
		if !errors.Is(err, context.Canceled) {
			t.Fatal(err)
		}
		g.expect(r, request.Cancelled)
	})
}

func TestAHopelessRequestDoesNotWait(t *testing.T) {
	inBothProfiles(t, []int{1}, func(t *testing.T, g testGroup) {
		g.Signer(2).EditPolicy("# kinds =", "kinds =")
		g.Signer(3).EditPolicy("# kinds =", "kinds =")
		began := time.Now()
		_, err := g.Client().TrySign(message)
		refused(t, err, "does not allow this kind of message: other")
		if open, _ := g.operator(1).List(t.Context()); len(open) > 0 || time.Since(began) > time.Minute {
			t.Errorf("after %v, %d requests are open", time.Since(began), len(open))
		}
	})
}

func TestOnlyTheCoordinatorNeedsToReachTheSigners(t *testing.T) {
	run(t, group.ProfileCoordinator, everyone, func(t *testing.T, g testGroup) {
		g.Tap(nil, nil, func(m *servicetest.Message) {
			if !m.Reply && m.From != g.Coordinator() && m.From != g.Client().Machine || m.From == g.Client().Machine && m.To != g.Coordinator() {
				m.Break()
			}
		})
		r := g.file(message)
		g.approve(g.pending(2), 2)
		g.approve(g.pending(3), 3)
		g.expect(r, request.Signed)
	})
}

func TestAnotherSignerLeadsIfTheFirstWillNot(t *testing.T) {
	run(t, group.ProfileMPC, everyone, func(t *testing.T, g testGroup) {
		r := g.file(message)
		g.approve(r, 1)
		g.expect(r, request.Open)
		g.Signer(1).EditPolicy("# kinds =", "kinds =") // it has approved, and now refuses
		g.approve(r, 2)
		if obstacle := g.expect(r, request.Open).Progress.Obstacle; !strings.Contains(string(obstacle), "kind of message") {
			t.Errorf("the client is told %q", obstacle)
		}
		g.approve(r, 3)
		g.expect(r, request.Signed)
	})
}

func TestInAsyncNoDaemonApprovesForAPerson(t *testing.T) {
	o := servicetest.Plan(group.ProfileAsync, 2, 2)
	o.AutoApprove = true
	servicetest.Run(t, o, func(t *testing.T, group *servicetest.Group) {
		group.Signer(2).EditPolicy("# approval =", "approval =")
		g := testGroup{group.Start(), t}
		if p := g.expect(g.file(message), request.Open).Progress; !slices.Equal(p.Approved, []int{1}) {
			t.Errorf("the request has %s", p)
		}
		if !strings.Contains(g.Signer(2).Log(), policy.ErrAwaitsPerson.Error()) {
			t.Error("the daemon does not say why")
		}
	})
}
