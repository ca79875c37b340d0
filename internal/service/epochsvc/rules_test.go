package epochsvc_test

import (
	"context"
	"errors"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/catchup"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

func strangerAt(t *testing.T, from, to *machine) epochpb.EpochsClient {
	dialer := from.Network().Dialer(grouptest.Identity(t), digest.Digest{})
	t.Cleanup(dialer.Close)
	return epochpb.NewEpochsClient(dialer.Dial(transport.Target{Address: to.Address(), AsStranger: true}))
}

func TestOnlyMembersProposeAndStartAndAnyoneDelivers(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		ctx, p := t.Context(), must(c.a.ProposeRefresh())
		start := &epochpb.StartRequest{Proposal: p.Marshal(), Consents: must(c.a.AskConsents(p, c.a, c.b))}
		stranger := strangerAt(t, c.b, c.a)
		_, err := stranger.Next(ctx, &epochpb.NextRequest{})
		c.refused(err, "may not call")
		for _, peer := range []epochpb.EpochsClient{stranger, epochpb.NewEpochsClient(c.Client().Machine.Dial(c.a))} {
			_, err = peer.Standing(ctx, &epochpb.StandingRequest{})
			c.refused(err, "may not call")
			_, err = peer.Propose(ctx, &epochpb.ProposeRequest{Proposal: p.Marshal()})
			c.refused(err, "may not call")
			_, err = must(peer.Start(ctx, start)).Recv()
			c.refused(err, "may not call")
			_, err = peer.Deliver(ctx, &epochpb.DeliverRequest{Certificate: p.Marshal()})
			c.refused(err, "malformed")
			_, err = peer.Deliver(ctx, &epochpb.DeliverRequest{Certificate: make([]byte, ceremony.MaxRecordSize+1)})
			c.refused(err, "a certificate has at most")
		}
	})
}

func TestAFloodOfDeliveriesDoesNotKeepMembersApart(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		kept := c.keepRefresh()
		forged := *kept
		forged.Transcript[0] ^= 1
		request := &epochpb.DeliverRequest{Certificate: forged.Marshal()}
		ctx, stop := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		for _, peer := range []epochpb.EpochsClient{strangerAt(t, c.Client().Machine, c.a), epochpb.NewEpochsClient(c.Client().Machine.Dial(c.a))} {
			wg.Go(func() {
				checked, busy := 0, 0
				for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
					if _, err := peer.Deliver(ctx, request); errors.Is(err, transport.ErrBusy) {
						busy++
					} else if errors.Is(err, fault.ErrRefused) {
						checked++
					}
				}
				if checked == 0 || checked > 31 || busy == 0 {
					t.Errorf("in two seconds %d forgeries were checked, and %d turned away", checked, busy)
				}
			})
		}
		time.Sleep(time.Second)
		_, err := epochpb.NewEpochsClient(c.b.Dial(c.a)).Deliver(ctx, &epochpb.DeliverRequest{Certificate: kept.Marshal()})
		time.Sleep(time.Second)
		stop()
		wg.Wait()
		c.ok(err)
		c.signsAt(2)
	})
}

func TestANewcomerStartsOnlyWhatItsOperatorConfirmed(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		change, newcomers := c.replace(group.Signer(3))
		confirmed := c.propose(change, c.a)
		joined := newcomers[0].Join(confirmed)
		change.Threshold = 3
		other := c.propose(change, c.a, c.b)
		_, err := c.a.Carry(other)
		c.refused(err, "its operator confirmed another proposal")
		if joined() == nil || newcomers[0].Epochs().Highest != 0 {
			t.Error("the newcomer has taken part")
		}
	})
}

func TestALiarCannotPutAReshareOutOfReach(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		c.Tap(c.f, nil, func(m *servicetest.Message) {
			if reply, ok := m.Body.(*epochpb.StandingResponse); ok {
				reply.Highest = math.MaxUint64 / 2
			}
		})
		if p := must(c.a.ProposeReshare(ceremony.Change{Remove: []int{3}})); p.Epoch != 2 {
			t.Errorf("the one who leaves has made the number %d", p.Epoch)
		}
		c.ok(c.a.Reshare(ceremony.Change{Threshold: 3}))
	})
}

func TestARefreshCutOffAtItsEndTellsTheTruth(t *testing.T) {
	for name, signed := range map[string]ceremony.Step{"certified": 0, "pending": ceremony.StepSign} {
		t.Run(name, func(t *testing.T) {
			play(t, func(t *testing.T, c *cast) {
				c.Tap(nil, nil, func(m *servicetest.Message) {
					if reply, ok := m.Body.(*epochpb.StartResponse); ok && len(reply.GetCertificate()) > 0 {
						m.Break()
					}
					if signed != 0 && len(m.Frame) > 0 && ceremony.Step(m.Frame[0]) == signed {
						m.Wait(time.Second)
						m.Break()
					}
				})
				err := c.a.Refresh()
				if signed == 0 {
					c.ok(err)
				} else if c.refused(err, ceremony.ErrUndecided); strings.Contains(err.Error(), "still signs") {
					t.Error(err)
				}
			})
		})
	}
}

func TestANewcomerKilledAsItFinishesCanJoinAgain(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		change, newcomers := c.replace(group.Signer(3))
		x, p := newcomers[0], c.propose(change, c.a, c.b)
		joined := x.Join(p)
		must(c.a.Carry(p))
		c.ok(joined())
		x.Stop()
		c.ok(os.Remove(x.Home.Path(keydir.PublicFile)), x.Join(p)())
		must(x.Home.ReadFile(keydir.PublicFile))
		c.signsAt(2, 1, 3)
		c.b.Stop()
		c.refused(c.b.Join(p)(), "already belongs to a group")
	})
}

// A passed reshare is harmless only with the same parties and threshold.
func TestWhichPassedResharesRaiseTheAlarm(t *testing.T) {
	for name, test := range map[string]struct {
		profile   group.Profile
		threshold int
		replace   []group.Party
	}{
		"nothing changes":     {group.ProfileCoordinator, 0, nil},
		"another threshold":   {group.ProfileCoordinator, 3, nil},
		"another coordinator": {group.ProfileCoordinator, 0, []group.Party{group.Coordinator}},
		"another server":      {group.ProfileAsync, 0, []group.Party{group.Server(2)}},
	} {
		t.Run(name, func(t *testing.T) {
			playIn(t, test.profile, 3, func(t *testing.T, c *cast) {
				change, newcomers := c.replace(test.replace...)
				change.Threshold = test.threshold
				c.keepReshare(c.propose(change, c.a, c.b), newcomers...)
				c.ok(c.a.AllowRefresh(), c.b.AllowRefresh(), c.f.AllowRefresh(), c.a.Refresh())
				if alarm := c.a.Epochs().Alarm(); (alarm == "") != (name == "nothing changes") {
					t.Errorf("the alarm is %q", alarm)
				}
			})
		})
	}
}

func TestAClientFindsTheAddressesOfTheBranchThatItJoins(t *testing.T) {
	play(t, func(t *testing.T, c *cast) {
		refresh := c.keepRefresh()
		change, newcomers := c.replace(group.Signer(3))
		c.ok(c.a.Reshare(change), c.a.Refresh(), c.f.ShowClient(refresh, c.Client()))
		c.signsAt(4, 1, 3)
		if got := c.Client().Status(t.Context(), time.Second); got.Parties[2].Address != newcomers[0].Address() || !got.Removal.Final {
			t.Errorf("signer 3 is at %s, and the removal is %+v", got.Parties[2].Address, got.Removal)
		}
	})
}

func TestCatchingUpAtStartCostsTheSameInAnyGroup(t *testing.T) {
	var calls []int
	for _, signers := range []int{4, 16} {
		servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, signers), func(t *testing.T, g *servicetest.Group) {
			recorded := g.Record(g.Signer(1), nil)
			g.Start()
			time.Sleep(30 * time.Second)
			calls = append(calls, len(slices.DeleteFunc(recorded(), func(m *servicetest.Message) bool {
				return m.Reply || !strings.Contains(m.Method, "Epochs")
			})))
		})
	}
	if calls[0] == 0 || calls[1] > 5*catchup.FewPeers {
		t.Errorf("a daemon makes %d calls in a small group, and %d in a larger one", calls[0], calls[1])
	}
}
