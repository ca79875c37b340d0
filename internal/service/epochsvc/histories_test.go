package epochsvc_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

type machine = servicetest.Machine

// A cast is a group at epoch 1 in which a and b are honest signers, and f is not.
type cast struct {
	*servicetest.Group
	t       *testing.T
	a, b, f *machine
	// hubs are the coordinator or the servers, and honest all but f.
	hubs, honest []*machine
}

func playIn(t *testing.T, profile group.Profile, signers int, history func(*testing.T, *cast)) {
	t.Helper()
	servicetest.Run(t, servicetest.Plan(profile, 2, signers), func(t *testing.T, g *servicetest.Group) {
		members := g.Start().Members()
		c := &cast{Group: g, t: t, a: members[0], b: members[1], f: members[2], hubs: members[signers:]}
		c.honest = slices.Concat(members[:2], members[3:])
		c.f.Hush()
		history(t, c)
	})
}

func play(t *testing.T, history func(*testing.T, *cast)) {
	t.Helper()
	playIn(t, group.ProfileCoordinator, 3, history)
}

func (c *cast) ok(errs ...error) {
	c.t.Helper()
	if err := errors.Join(errs...); err != nil {
		c.t.Fatal(err)
	}
}

func (c *cast) refused(err error, reason ceremony.Reason) {
	c.t.Helper()
	if err == nil || !strings.Contains(err.Error(), string(reason)) {
		c.t.Fatalf("got %v, want %q", err, reason)
	}
}

func (c *cast) keepRefresh() *ceremony.Certificate {
	c.t.Helper()
	kept, err := c.f.KeepRefresh()
	c.ok(err)
	return kept
}

// propose returns a reshare to which the operators of the first machine and the
// others have agreed.
func (c *cast) propose(change ceremony.Change, signers ...*machine) *ceremony.Proposal {
	c.t.Helper()
	p, err := signers[0].ProposeReshare(change)
	c.ok(err)
	for _, signer := range signers {
		c.ok(signer.Consent(p))
	}
	return p
}

// keepReshare has a carry p, and f keep it.
func (c *cast) keepReshare(p *ceremony.Proposal, newcomers ...*machine) *ceremony.Certificate {
	c.t.Helper()
	kept := c.f.Keep(p)
	var joins []func() error
	for _, m := range newcomers {
		joins = append(joins, m.Join(p))
	}
	_, err := c.a.Carry(p)
	if c.refused(err, ceremony.ErrUndecided); strings.Contains(err.Error(), "still signs") {
		c.t.Fatal(err)
	}
	for _, wait := range joins {
		c.refused(wait(), "keep the home until a higher epoch has begun")
	}
	return kept()
}

// part keeps each of one side from hearing the others of another.
func (c *cast) part(one, another []*machine) (heal func()) {
	var heals []func()
	for _, x := range one {
		for _, y := range another {
			heals = append(heals, c.Cut(x, y), c.Cut(y, x))
		}
	}
	return func() {
		for _, heal := range heals {
			heal()
		}
	}
}

func (c *cast) reach(epoch uint64, machines ...*machine) {
	c.t.Helper()
	awaitServing(c.Group, epoch, machines...)
}

func (c *cast) alarmAt(machines ...*machine) {
	c.t.Helper()
	time.Sleep(2 * time.Minute)
	for _, m := range machines {
		if len(m.Epochs().Alarms) == 0 {
			c.t.Fatalf("%s has no alarm", m)
		}
	}
}

func (c *cast) noAlarm() {
	c.t.Helper()
	time.Sleep(3 * time.Minute)
	for _, m := range c.Machines() {
		if alarm := m.Epochs().Alarm(); alarm != "" {
			c.t.Errorf("%s: %s", m, alarm)
		}
	}
}

func (c *cast) signsAt(epoch uint64, with ...int) {
	c.t.Helper()
	if c.Client().MustSign("release", with...); c.Client().Manifest().Epoch != epoch {
		c.t.Errorf("the client signs at epoch %d, not %d", c.Client().Manifest().Epoch, epoch)
	}
}

func (c *cast) replace(places ...group.Party) (change ceremony.Change, newcomers []*machine) {
	change.Replace = map[group.Party]*ceremony.Card{}
	for _, place := range places {
		m, card := c.Enrol(place.Role)
		change.Replace[place], newcomers = card, append(newcomers, m)
	}
	return change, newcomers
}

func (c *cast) removal() *client.Removal {
	return c.Client().Status(c.t.Context(), time.Second).Removal
}

func TestAClientLeavesADeadBranch(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		two, three := c.keepRefresh(), c.keepRefresh()
		c.ok(c.f.ShowClient(two, c.Client()), c.f.Show(three, c.honest...))
		c.f.Stop()
		c.signsAt(3)
		c.noAlarm()
	})
}

func TestAClientDeliversTheEpochThatOnlyItWasShown(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		c.ok(c.f.ShowClient(c.keepRefresh(), c.Client()))
		c.f.Stop()
		c.signsAt(2)
	})
}

func TestPartiesThatWereShownDifferentEpochsMeet(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync} {
		t.Run(string(profile), func(t *testing.T) {
			playIn(t, profile, 3, func(t *testing.T, c *cast) {
				two, three := c.keepRefresh(), c.keepRefresh()
				heal := c.part(c.honest, c.honest)
				c.ok(c.f.Show(two, append([]*machine{c.a}, c.hubs...)...), c.f.Show(three, c.b))
				c.f.Stop()
				heal()
				c.reach(3, c.honest...)
				c.noAlarm()
			})
		})
	}
}

func TestAClientFetchesABaseThatItNeverHad(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		two, three := c.keepRefresh(), c.keepRefresh()
		c.ok(c.f.ShowClient(three, c.Client()), c.f.Show(two, c.Members()...), c.a.Refresh())
		c.f.Stop()
		c.signsAt(4)
	})
}

func TestARemovalThatARefreshPassesRaisesTheAlarm(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		two := c.keepRefresh()
		three := c.keepReshare(c.propose(ceremony.Change{Remove: []int{2}}, c.a, c.f))
		c.ok(c.a.AllowRefresh())
		four := c.keepRefresh()
		heal := c.part(c.honest, c.honest)
		c.ok(c.f.Show(two, c.b), c.f.Show(three, c.a), c.f.Show(four, c.a))
		c.f.Stop()
		heal()
		c.reach(4, c.honest...)
		c.alarmAt(c.a)
		if got := c.a.Node().Config().Peers[group.Signer(2)]; got != c.b.Address() {
			t.Errorf("signer 2 is thought to be at %q", got)
		}
		c.signsAt(4, 1, 2)
	})
}

func TestKeptRefreshesVoidAtMostTwoRemovals(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		var refreshes []*ceremony.Proposal
		var starts [][]*epochpb.SignerConsent
		for range 4 {
			p := must(c.f.ProposeRefresh())
			refreshes, starts = append(refreshes, p), append(starts, must(c.f.AskConsents(p, c.a, c.b)))
		}
		var kept []*ceremony.Certificate
		for i, p := range refreshes[:3] {
			c.ok(c.f.AllowRefresh())
			keep := c.f.Keep(p)
			var squats []servicetest.Squat
			for _, m := range c.Members() {
				squats = append(squats, c.f.StartAt(m, p, starts[i]))
			}
			if i == 2 {
				c.refused(squats[0].Wait(), ceremony.ErrHeld)
			}
			time.Sleep(time.Second)
			c.Drop(c.f, nil)
			time.Sleep(10 * time.Second)
			if certificate := keep(); certificate != nil {
				kept = append(kept, certificate)
			}
		}
		if len(kept) != 2 {
			t.Fatalf("%d refreshes are kept", len(kept))
		}
		for proposal := range 3 {
			p := c.propose(ceremony.Change{Remove: []int{3}}, c.a, c.b)
			if proposal < 2 {
				c.ok(c.f.Show(kept[proposal], c.honest...))
			}
			if _, err := c.a.Carry(p); (err == nil) != (proposal == 2) {
				t.Fatalf("proposal %d: %v", proposal+1, err)
			}
		}
		c.signsAt(c.Manifest().Epoch)
		if r := c.removal(); r == nil || !r.Final {
			t.Errorf("the removal is %+v", r)
		}
	})
}

func TestARefreshCannotOutbidARemoval(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		p := c.propose(ceremony.Change{Remove: []int{3}}, c.a)
		must(c.f.AskConsents(p, c.a))
		refresh := must(c.f.ProposeRefresh())
		consents := must(c.f.AskConsents(refresh, c.b, c.f))
		for _, m := range []*machine{c.b, c.f, c.hubs[0]} {
			c.f.StartAt(m, refresh, consents)
		}
		c.refused(c.f.StartAt(c.a, refresh, consents).Wait(), ceremony.ErrHeld)
		c.ok(c.b.Consent(p))
		must(c.a.Carry(p))
		if m := c.Manifest(); refresh.Epoch <= p.Epoch || m.Epoch != p.Epoch || m.Signers() != 2 {
			t.Errorf("epoch %d has %d signers", m.Epoch, m.Signers())
		}
		c.ok(c.a.Refresh()) // the wait is over
	})
}

func TestAMemberThatStartsItsOwnReplacementCannotStopIt(t *testing.T) {
	// f hangs up after the first time. The proposer starts after the second, and its
	// own daemon 8 s later.
	for name, times := range map[string][2]time.Duration{
		"hangs up long before the proposer": {time.Second, 20 * time.Second},
		"hangs up after the proposer":       {8 * time.Second, time.Second},
		"stays until the seats tire":        {time.Minute, 24 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cast) {
				change, newcomers := c.replace(group.Signer(3))
				p := c.propose(change, c.a, c.b)
				joined := newcomers[0].Join(p)
				consents := must(c.f.AskConsents(p, c.a, c.b))
				time.Sleep(time.Second)
				for _, m := range []*machine{c.b, newcomers[0]} {
					time.AfterFunc(times[0], c.f.StartAt(m, p, consents).HangUp)
				}
				time.Sleep(times[1])
				c.Tap(c.a, c.a, func(m *servicetest.Message) {
					if _, ok := m.Body.(*epochpb.StartRequest); ok {
						m.Wait(8 * time.Second)
					}
				})
				_, err := c.a.Carry(p)
				c.ok(err, joined())
				c.signsAt(2, 2, 3)
			})
		})
	}
}

func TestARefreshDoesNotPassAKeptReshareInSilence(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		change, newcomers := c.replace(group.Signer(1), group.Signer(2))
		kept := c.keepReshare(c.propose(change, c.a, c.b), newcomers...)
		c.ok(c.f.Show(kept, newcomers...))
		c.refused(c.f.Refresh(), ceremony.ErrHeld)
		c.ok(c.a.AllowRefresh(), c.b.AllowRefresh(), c.f.Refresh())
		c.alarmAt(c.a, c.hubs[0])
	})
}

func TestARemovalIsNotFinalWhileAnyPartyHasAnEpochPending(t *testing.T) {
	playIn(t, group.ProfileCoordinator, 4, func(t *testing.T, c *cast) {
		if r := c.removal(); r != nil {
			t.Errorf("nobody has left, and the removal is %+v", r)
		}
		removal := c.keepReshare(c.propose(ceremony.Change{Remove: []int{4}}, c.a, c.b))
		c.ok(c.a.AllowRefresh(), c.b.AllowRefresh())
		undo := c.Tap(nil, c.a, func(m *servicetest.Message) {
			if len(m.Frame) > 0 && ceremony.Step(m.Frame[0]) == ceremony.StepVerdict {
				m.Lose()
			}
		})
		if err := c.b.Refresh(); err == nil || len(c.a.Epochs().Pending) != 1 || len(c.b.Epochs().Pending) != 2 {
			t.Fatalf("the refresh is not pending at b alone: %v", err)
		}
		undo()
		c.ok(c.f.Show(removal, c.Members()...))
		if r := c.removal(); r == nil || r.Final || !strings.Contains(r.Problem, "signer-2 has an epoch pending") {
			t.Errorf("the removal is %+v", r)
		}
		c.ok(c.a.Refresh())
		if r := c.removal(); !r.Final || !slices.Equal(r.Leavers, []string{"signer-4 of epoch 1"}) {
			t.Errorf("the removal is %+v", r)
		}
		if c.b.Stop(); c.removal().Final {
			t.Error("it is final without the word of signer 2")
		}
	})
}

func TestALeaverOnAnotherBranchRaisesTheAlarm(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		two, three := c.keepRefresh(), c.keepRefresh()
		c.b.Stop()
		c.ok(c.f.Show(two, c.a, c.f, c.hubs[0]))
		must(c.a.Carry(c.propose(ceremony.Change{Remove: []int{2}}, c.a, c.f)))
		c.ok(c.f.Show(three, c.b))
		c.f.Stop()
		c.alarmAt(c.b.Start())
		if c.b.Node().Env() == nil {
			t.Error("it has not kept its share")
		}
	})
}

func TestAForkRaisesAlarmsThatStayUntilCleared(t *testing.T) {
	servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, 4), func(t *testing.T, g *servicetest.Group) {
		c, m := &cast{Group: g.Start(), t: t}, g.Members()
		change, newcomers := c.replace(group.Coordinator)
		change.Remove = []int{1, 2}
		heal := c.part([]*machine{m[0], m[1], m[4]}, []*machine{m[2], m[3], newcomers[0]})
		one, other := c.propose(ceremony.Change{Remove: []int{3, 4}}, m[0], m[1]), c.propose(change, m[2], m[3])
		joined := newcomers[0].Join(other)
		must(m[0].Carry(one))
		must(m[2].Carry(other))
		c.ok(joined(), m[0].Refresh(), m[2].Refresh())
		heal()
		c.alarmAt(m[:4]...)

		c.ok(m[0].Refresh())
		m[0].Restart()
		alarms := m[0].Epochs().Alarms
		if len(alarms) == 0 {
			t.Fatal("a refresh has cleared the alarm")
		}
		for _, alarm := range alarms {
			c.ok(ceremony.NewLedger(m[0].Home).ClearAlarm(alarm))
		}
		m[2].Restart() // and so offers its reshare again
		if time.Sleep(5 * time.Minute); len(m[0].Epochs().Alarms) > 0 || len(m[1].Epochs().Alarms) == 0 {
			t.Errorf("the alarms are %q and %q", m[0].Epochs().Alarm(), m[1].Epochs().Alarm())
		}
	})
}

func TestAKeptReshareIsUndecidedAndCanStillBegin(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		change, newcomers := c.replace(group.Signer(1), group.Signer(2))
		p := c.propose(change, c.a, c.b)
		kept := c.keepReshare(p, newcomers...)
		time.Sleep(10 * time.Minute)
		c.ok(c.f.Show(kept, c.a, c.b))
		c.f.Stop()
		c.ok(newcomers[0].Join(p)(), newcomers[1].Join(p)())
		c.reach(2, c.hubs...)
		c.signsAt(2, 1, 2)
	})
}

func TestNewcomersKeepAClientsLimits(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		c.a.EditPolicy("[clients.client]", "[clients.client]\ncontexts = [\"firmware\"]\nmax_size = \"1 KiB\"")
		change, _ := c.replace(group.Signer(1), group.Signer(2))
		c.ok(c.a.Reshare(change))
		sign := func(context string, size int) error {
			_, err := c.Client().Sign(t.Context(), request.Input{Context: context, Message: request.Bytes(make([]byte, size))}, client.Options{})
			return err
		}
		c.ok(sign("firmware", 1024))
		c.refused(sign("other", 1), "does not allow this context")
		c.refused(sign("firmware", 1025), "larger than the policy allows")
	})
}

func TestAClaimOfDenialDoesNotStopAClientFromDelivering(t *testing.T) {
	playIn(t, group.ProfileMPC, 3, func(t *testing.T, c *cast) {
		kept := c.keepRefresh()
		c.ok(c.f.ShowClient(kept, c.Client()), c.f.Show(kept, c.f))
		c.Tap(c.Client().Machine, c.f, func(m *servicetest.Message) { m.Refuse(fault.Denied(fault.ErrNoQuorum)) })
		c.signsAt(2)
	})
}

func TestACoordinatorWaitsForSignersToFollowIt(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		coordinator := c.hubs[0]
		kept := c.keepRefresh()
		// The certificate arrives late, and by the coordinator alone.
		c.Client().Machine.Hush()
		c.Tap(coordinator, nil, func(m *servicetest.Message) {
			if _, offer := m.Body.(*epochpb.DeliverRequest); offer {
				m.Wait(time.Second / 2)
			}
		})
		c.ok(c.f.ShowClient(kept, c.Client()), c.f.Show(kept, coordinator))
		c.signsAt(2)
	})
}

func TestACoordinatorThatIsAheadDoesNotStopAClientFromDelivering(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		coordinator := c.hubs[0]
		coordinator.Hush()
		kept := c.keepRefresh()
		c.ok(c.f.ShowClient(kept, c.Client()), c.f.Show(kept, coordinator))
		c.signsAt(2)
	})
}
