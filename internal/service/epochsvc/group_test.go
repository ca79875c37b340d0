package epochsvc_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/servicetest"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func awaitServing(g *servicetest.Group, epoch uint64, machines ...*servicetest.Machine) {
	g.Await(fmt.Sprint(machines, " serve epoch ", epoch), func() bool {
		return !slices.ContainsFunc(machines, func(m *servicetest.Machine) bool { return m.Node().Manifest().Epoch != epoch })
	})
}

func TestRefreshAndReshareKeepTheKeyInEveryProfile(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync} {
		t.Run(string(profile), func(t *testing.T) {
			o := servicetest.Plan(profile, 2, 3)
			o.AutoApprove = true
			servicetest.Run(t, o, func(t *testing.T, g *servicetest.Group) {
				g.Start().Delay(nil, nil, 20*time.Millisecond)
				first, lost := g.Manifest().Epoch, g.Signer(2)
				if err := g.Signer(1).Refresh(); err != nil {
					t.Fatal(err)
				}
				awaitServing(g, first+1, g.Members()...)

				lost.Stop()
				newcomer, card := g.Enrol(group.RoleSigner)
				if err := g.Signer(3).Reshare(ceremony.Change{Replace: map[group.Party]*ceremony.Card{group.Signer(2): card}}); err != nil {
					t.Fatal(err)
				}
				if g.Signer(2) != newcomer {
					t.Fatalf("%s is signer 2", g.Signer(2))
				}
				// The client has slept through both epochs.
				g.Signer(1).Stop()
				if signers := g.Client().MustSign("after").Signers; !slices.Equal(signers, []int{2, 3}) {
					t.Errorf("signers %v signed", signers)
				}

				awaitServing(g, first+2, lost.Start())
				if lost.Node().Env() != nil {
					t.Error("the replaced signer still has a place")
				}
			})
		})
	}
}

func TestAReshareWaitsForOperatorsAndNotForPolicies(t *testing.T) {
	servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, 3), func(t *testing.T, g *servicetest.Group) {
		proposer := g.Start().Signer(1)
		p, err := proposer.ProposeReshare(ceremony.Change{Remove: []int{3}})
		if err == nil {
			err = proposer.Consent(p)
		}
		if err != nil {
			t.Fatal(err)
		}
		if _, err := proposer.Carry(p); !errors.Is(err, ceremony.ErrConsents) || time.Now().Before(p.Deadline) {
			t.Errorf("got %v, %v before the deadline", err, time.Until(p.Deadline))
		}
		g.Client().MustSign("unchanged", 2, 3)
	})
}

func TestARefreshThatLosesAMemberLeavesTheOldEpochSigning(t *testing.T) {
	for name, fault := range map[string]func(*servicetest.Group, *servicetest.Message){
		"broken link":   func(_ *servicetest.Group, m *servicetest.Message) { m.Break() },
		"altered frame": func(_ *servicetest.Group, m *servicetest.Message) { m.Frame[1] ^= 1 },
		"crash": func(_ *servicetest.Group, m *servicetest.Message) {
			go m.From.Stop()
			<-m.Done()
		},
	} {
		t.Run(name, func(t *testing.T) {
			servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, 3), func(t *testing.T, g *servicetest.Group) {
				first := g.Start().Manifest().Epoch
				undo := g.Tap(g.Signer(2), nil, func(m *servicetest.Message) {
					if len(m.Frame) > 1 && ceremony.Step(m.Frame[0]) == ceremony.StepDeal {
						fault(g, m)
					}
				})
				if err := g.Signer(1).Refresh(); err == nil || !strings.Contains(err.Error(), "signer-2") || g.Manifest().Epoch != first {
					t.Fatalf("got %v, and epoch %d", err, g.Manifest().Epoch)
				}
				undo()
				if name == "crash" {
					g.Signer(2).Stop() // waits for the stop that the tap began
				}
				g.Client().MustSign("old epoch")
				if err := g.Start().Signer(1).Refresh(); err != nil {
					t.Fatal(err)
				}
				awaitServing(g, first+2, g.Members()...) // the failed number is spent
				g.Client().MustSign("new epoch", 1, 2)
			})
		})
	}
}

func TestTheScheduleRefreshesOnTimeAcrossARestart(t *testing.T) {
	servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, 2), func(t *testing.T, g *servicetest.Group) {
		g.Signer(1).EditConfig(`# refresh_every = "30d"`, `refresh_every = "10m"`)
		first := g.Start().Manifest().Epoch
		time.Sleep(9 * time.Minute)
		if g.Signer(1).Restart(); g.Manifest().Epoch != first {
			t.Fatal("it refreshed early")
		}
		if time.Sleep(2 * time.Minute); g.Manifest().Epoch != first+1 {
			t.Fatalf("the group is at epoch %d", g.Manifest().Epoch)
		}
	})
}
