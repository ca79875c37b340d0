package servicetest_test

import (
	"slices"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/servicetest"
)

func TestEveryProfileSignsWithASignerDown(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync} {
		t.Run(string(profile), func(t *testing.T) {
			o := servicetest.Plan(profile, 2, 3)
			o.AutoApprove = true
			servicetest.Run(t, o, func(t *testing.T, g *servicetest.Group) {
				g.Start().Delay(nil, nil, 10*time.Millisecond)
				g.Signer(1).Stop()
				if signers := g.Client().MustSign("release 1.0").Signers; !slices.Equal(signers, []int{2, 3}) {
					t.Errorf("signers %v signed", signers)
				}
			})
		})
	}
}
