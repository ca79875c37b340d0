package frontdoor_test

import (
	"errors"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/frontdoor"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/asyncsvc"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/inboxsvc"
	"github.com/quorate/quorate/internal/service/servicetest"
)

func inboxOf(t *testing.T, m *servicetest.Machine) approvals.Inbox {
	t.Helper()
	if m.Env().Manifest.Profile == group.ProfileAsync {
		approver, err := asyncsvc.NewApprover(m.Env())
		if err != nil {
			t.Fatal(err)
		}
		return approver.Inbox()
	}
	operator, err := inboxsvc.NewOperator(m.Env())
	if err != nil {
		t.Fatal(err)
	}
	return operator
}

func TestDenialsAndRevocationsSayWhoAndWhy(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync} {
		servicetest.Run(t, servicetest.Plan(profile, 2, 2), func(t *testing.T, g *servicetest.Group) {
			g.Start()
			g.Signer(2).EditPolicy("[sign]", "[sign]\napproval = \"person\"")
			c := g.Client()
			r, err := c.File(t.Context(), message("m"), client.Options{})
			if err == nil {
				err = inboxOf(t, g.Signer(2)).Deny(t.Context(), r.Hash(), "not today")
			}
			if err != nil {
				t.Fatal(err)
			}
			time.Sleep(5 * time.Second)
			state, err := c.Fetch(t.Context(), r.Hash(), nil)
			if err != nil {
				t.Fatal(err)
			}
			by := fault.Refusals(state.Err())
			if frontdoor.OutcomeOf(state.Err()) != frontdoor.Refused || len(by) != 1 || by[0] != (fault.Refusal{Party: "signer-2", Reason: "not today"}) {
				t.Errorf("%s: denied by %v: %v", profile, by, state.Err())
			}

			for _, m := range g.Members() {
				m.Revoke(c)
			}
			time.Sleep(2 * time.Second)
			_, signing := c.Sign(t.Context(), message("m"), client.Options{})
			_, filing := c.File(t.Context(), message("m"), client.Options{})
			for _, err := range []error{signing, filing} {
				if !errors.Is(err, fault.ErrDenied) || len(fault.Refusals(err)) == 0 {
					t.Errorf("%s: revoked: %v", profile, err)
				}
			}
		})
	}
}
