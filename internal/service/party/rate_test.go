package party_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/servicetest"
)

// A member that has seen a request can offer it until its deadline.
func TestARequestCountsOnceAgainstTheRate(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync} {
		servicetest.Run(t, servicetest.Plan(profile, 2, 2), func(t *testing.T, g *servicetest.Group) {
			g.Signer(2).EditPolicy(`rate = "unlimited"`, `rate = "2/day"`)
			env, seen := g.Signer(2).Env(), newRequest(t, g.Client())
			for range 5 {
				if _, err := env.Admit(t.Context(), seen, strings.NewReader(message)); err != nil {
					t.Fatalf("%s, offered again: %v", profile, err)
				}
			}
			for _, want := range []error{nil, policy.ErrRate} {
				if _, err := env.Admit(t.Context(), newRequest(t, g.Client()), strings.NewReader(message)); !errors.Is(err, want) {
					t.Errorf("%s, a new request: got %v, want %v", profile, err, want)
				}
			}
		})
	}
}
