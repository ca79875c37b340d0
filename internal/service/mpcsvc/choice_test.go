package mpcsvc

import (
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode"

	"google.golang.org/protobuf/proto"

	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/key/shamir"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

func newHostedRequest(self, threshold, signers int) *hostedRequest {
	env := &party.Env{Party: group.Signer(self), Manifest: &group.Manifest{Threshold: threshold}}
	s := &service{env: env, self: self, preferred: quorum.First(threshold), health: newHealth(env)}
	return &hostedRequest{service: s, job: &party.AdmittedRequest{With: quorum.First(signers)}}
}

// Whatever a cheater does and says, an honest host soon reaches a set without it.
func TestHostGetsPastOneCheater(t *testing.T) {
	tactics := map[string]func(signers quorum.Set, cheater, honest int) complaint{
		"is caught": func(_ quorum.Set, cheater, honest int) complaint {
			return complaint{kind: failedCheck, by: honest, against: cheater}
		},
		"accuses another": func(_ quorum.Set, cheater, honest int) complaint {
			return complaint{kind: failedCheck, by: cheater, against: honest}
		},
		"fails a joint check": func(_ quorum.Set, _, honest int) complaint { return complaint{kind: failedCheck, by: honest} },
		"stalls": func(_ quorum.Set, cheater, honest int) complaint {
			return complaint{kind: timedOut, by: honest, against: cheater}
		},
		"hangs up": func(_ quorum.Set, cheater, honest int) complaint {
			return complaint{kind: lost, by: honest, against: cheater}
		},
		"blames its own connection": func(_ quorum.Set, cheater, honest int) complaint {
			return complaint{kind: lost, by: cheater, against: honest}
		},
		"invents a dispute, if it leads": func(signers quorum.Set, cheater, honest int) complaint {
			if signers[0] != cheater {
				return complaint{kind: failedCheck, by: cheater, against: honest}
			}
			return complaint{kind: failedCheck, by: signers[1], against: signers[len(signers)-1]}
		},
	}
	for name, tactic := range tactics {
		for _, size := range [][2]int{{2, 3}, {3, 4}, {3, 5}, {5, 7}, {7, 8}, {3, 45}} {
			for self := 1; self <= min(size[1], 8); self++ {
				for cheater := 1; cheater <= min(size[1], 8); cheater++ {
					h := newHostedRequest(self, size[0], size[1])
					for signers := h.nextSet(h.job.With); cheater != self && (signers == nil || signers.Has(cheater)); signers = h.nextSet(h.job.With) {
						if signers == nil || len(h.failures) == size[0] {
							t.Fatalf("%d-of-%d, host %d, signer %d %s: failed with %v", size[0], size[1], self, cheater, name, h.failures)
						}
						honest := signers[slices.IndexFunc(signers, func(i int) bool { return i != cheater })]
						h.fail(signers, complaints{tactic(signers, cheater, honest)})
					}
				}
			}
		}
	}
}

func TestDisputeIsRememberedForAWhileAndBarsNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newHostedRequest(1, 3, 5)
		h.health.note(1, quorum.Set{1, 2, 3}, complaints{{kind: failedCheck, by: 2, against: 3}})
		if got := h.nextSet(h.job.With); got.HasAll([]int{2, 3}) || len(h.health.avoided()) != 2 {
			t.Errorf("after a dispute: %v, avoiding %v", got, h.health.avoided())
		}
		h.job.With = []int{2, 3, 4}
		if got := h.nextSet(h.job.With); !slices.Equal(got, quorum.Set{2, 3, 4}) {
			t.Errorf("with no other choice: %v", got)
		}
		time.Sleep(disputeTime + 1)
		if h.job.With = quorum.First(5); !slices.Equal(h.nextSet(h.job.With), h.preferred) {
			t.Errorf("later: %v", h.nextSet(h.job.With))
		}
	})
}

func TestOnlyALostConnectionIsTriedAgain(t *testing.T) {
	for kind, want := range map[mpcpb.Complaint_Kind]int{lost: 2, timedOut: 1, failedCheck: 1} {
		h := newHostedRequest(1, 2, 2)
		for signers := h.nextSet(h.job.With); signers != nil; signers = h.nextSet(h.job.With) {
			h.fail(signers, complaints{{kind: kind, by: 1, against: 2}})
		}
		if len(h.failures) != want {
			t.Errorf("%v: %d tries, want %d", kind, len(h.failures), want)
		}
	}
}

func dealt(t *testing.T, threshold, signers int) *group.Dealt {
	t.Helper()
	d, err := group.Deal(group.Plan{Profile: group.ProfileMPC, Threshold: threshold, Signers: signers}, mldsa.NewKeyFromSeed(mldsa.MLDSA44, &[32]byte{}))
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func TestComplaintNamesTheSignerWhereItCan(t *testing.T) {
	d, signers := dealt(t, 3, 5), quorum.Set{2, 4, 5}
	s := &service{env: &party.Env{Manifest: d.Manifest}, self: 2}
	λ, _ := shamir.Lagrange(signers)
	images := make([][]mldsa.Element, len(signers))
	for k, i := range signers {
		images[k] = mldsa.Flat(d.Manifest.Key.Image(d.Shares()[i-1].Secret))
		mldsa.Scale(images[k], images[k], λ[k])
	}
	images[2][0] = images[2][0].Add(1)
	for want, err := range map[string]error{
		"signer-2 reports that signer-4 failed a check: response": abort.New(mpcsign.CheckResponse, 1),
		"signer-2 reports that a peer failed a check: response":   abort.New(mpcsign.CheckResponse, abort.Unknown),
		"signer-2 reports that signer-5 failed a check":           &mpcsign.ImageError{Images: images},
		"signer-2 reports that a peer failed a check: the shares": mpcsign.ErrLoadRefused,
		"signer-2 left the run: out of luck":                      errors.New("out of luck"),
	} {
		if got := s.complain(signers, err).String(); !strings.HasPrefix(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestParseSet(t *testing.T) {
	m := dealt(t, 2, 3).Manifest
	for _, signers := range [][]uint32{nil, {1}, {1, 2, 3, 3}, {1, 3, 2}, {2, 1}, {1, 1}, {0, 2}, {1, 4}, {1, 2 + 1<<8}, {2, 3}, {1, 3}} {
		if got, err := parseSet(m, signers, 1, 2); err == nil {
			t.Errorf("%v passes as %v", signers, got)
		}
	}
	if _, err := parseSet(m, []uint32{1, 2}, 1, 2); err != nil {
		t.Error(err)
	}
}

func FuzzParseComplaint(f *testing.F) {
	for _, c := range []*mpcpb.Complaint{{Kind: failedCheck, By: 2, Against: 5, Text: "MAC"}, {Kind: -1, By: 9, Against: 258, Text: "\x1b[2J\n"}} {
		seed, _ := proto.Marshal(c)
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var m mpcpb.Complaint
		if proto.Unmarshal(data, &m) != nil {
			return
		}
		signers := quorum.Set{2, 4, 5}
		c := parseComplaint(&m, signers, 4)
		if !signers.Has(c.by) || c.against != 0 && !signers.Has(c.against) || c.kind < lost || c.kind > failedCheck ||
			strings.ContainsFunc(c.String(), unicode.IsControl) {
			t.Errorf("%v passes as %+v", &m, c)
		}
	})
}

func TestRunsKeepToTheBudget(t *testing.T) {
	m := dealt(t, 2, 5).Manifest
	synctest.Test(t, func(t *testing.T) {
		least := pairwise.Estimate(m.Params(), 2, 0, 0)
		table := newRunTable(m, 5*least/2, quorum.Set{1, 2})
		defer table.close()
		start := func(signers quorum.Set, attempts int) (*run, error) {
			r, _ := table.lead(signers, attempts > 0)
			go func() {
				<-r.ctx.Done()
				table.remove(r, nil)
			}()
			_, err := table.reserve(r, attempts)
			r.protocol = new(mpcsign.Run)
			if _, reserved := table.totals(); reserved > table.budget {
				t.Errorf("%d of %d bytes are reserved", reserved, table.budget)
			}
			return r, err
		}
		preferred, _ := start(quorum.Set{1, 2}, 1000)
		second, err := start(quorum.Set{1, 3}, 1000)
		if err != nil || preferred.memory <= least {
			t.Fatalf("a pool in %d bytes leaves no room for a fall-back: %v", preferred.memory, err)
		}
		if _, err := start(quorum.Set{1, 4}, 0); !errors.Is(err, transport.ErrBusy) {
			t.Errorf("beside two busy runs: %v", err)
		}
		table.release(preferred)
		time.Sleep(time.Second)
		table.release(second)
		third, err := start(quorum.Set{1, 5}, 0)
		if err != nil || second.ctx.Err() == nil || preferred.ctx.Err() != nil {
			t.Errorf("beside two unused runs: %v; the preferred one has %v", err, preferred.ctx.Err())
		}
		table.release(third)
		time.Sleep(maxIdle + 1)
		table.keep(preferred.set)
		if table.endIdle(); third.ctx.Err() == nil || preferred.ctx.Err() != nil {
			t.Errorf("after idle time: %v, and the preferred one has %v", third.ctx.Err(), preferred.ctx.Err())
		}
	})
}

// Signer 1 leads runs that never finish starting, and asks for the largest pools.
func TestOneLeaderCannotHoldAllTheMemory(t *testing.T) {
	m := dealt(t, 2, 3).Manifest
	least := pairwise.Estimate(m.Params(), 2, 0, 0)
	for budget, wait := range map[int64]time.Duration{8 * least: 0, least: slowStart + time.Second} {
		synctest.Test(t, func(t *testing.T) {
			table := newRunTable(m, budget, quorum.Set{1, 2})
			defer table.close()
			join := func(signers quorum.Set) error {
				r := table.follow(t.Context(), signers, false)
				go func() {
					<-r.ctx.Done()
					table.remove(r, nil)
				}()
				_, err := table.reserve(r, mpcsign.MaxAttempts)
				return err
			}
			if err := join(quorum.Set{1, 3}); err != nil {
				t.Fatal(err)
			}
			if wait == 0 && !errors.Is(join(quorum.Set{1, 3}), transport.ErrBusy) {
				t.Error("signer 1 has got the rest of the budget too")
			}
			began := time.Now()
			if err := join(quorum.Set{2, 3}); err != nil || time.Since(began) > wait {
				t.Errorf("the honest set has %v after %v", err, time.Since(began))
			}
		})
	}
}

func TestOutdatedPreferredSetGivesWayToTheFirstSigners(t *testing.T) {
	env := &party.Env{Host: &party.Host{Log: slog.New(slog.DiscardHandler)}, Manifest: dealt(t, 2, 3).Manifest, Config: new(config.Config)}
	for want, named := range map[string][]int{"1,2": {4, 5}, "2,3": {3, 2, 1}} {
		env.Config.Pool.Signers = named
		if got, _ := preferredSets(env); got.String() != want {
			t.Errorf("%v gives %v", named, got)
		}
	}
}
