package mpcsvc_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

const (
	byMajority = `quorate_mpc_engine_signatures_total{engine="majority"}`
	byPairwise = `quorate_mpc_engine_signatures_total{engine="pairwise"}`
)

// detail returns one line of what status shows of a signer.
func detail(t *testing.T, g *servicetest.Group, signer int, name string) string {
	for _, d := range g.Client().Status(t.Context(), time.Second).Parties[signer-1].Details {
		if d.Name == name {
			return d.Value
		}
	}
	return ""
}

// how returns what a signer's audit log says of a signature.
func how(m *servicetest.Machine, result *client.Result) string {
	for _, e := range m.Audit() {
		if e.Request == result.Request.ID.String() && e.Event == audit.Done {
			return e.Detail
		}
	}
	return ""
}

func TestTheMajorityEngineIsChosenByItself(t *testing.T) {
	for threshold, signers := range map[int]string{2: "1,2,3", 3: "1,2,3,4,5", 4: "1,2,3,4,5,6,7"} {
		if threshold == 4 && os.Getenv("QUORATE_LONG") != "1" {
			continue
		}
		servicetest.Run(t, withPool(threshold, 2*threshold, 4), func(t *testing.T, g *servicetest.Group) {
			awaitPool(g.Start(), 2, 4)
			prepared := g.Signer(1).Metric(prepared)
			time.Sleep(2 * time.Minute)
			if g.Signer(1).Metric(poolSize) != prepared || g.Signer(2*threshold).Metric("quorate_mpc_reserved_bytes") != 0 {
				t.Error("an idle key has done work that nobody needs")
			}
			result := g.Client().MustSign("release 1.0")
			for i := 1; i < 2*threshold; i++ {
				m := g.Signer(i)
				if got := how(m, result); got != "majority engine, signers "+signers || m.Metric(byMajority) != 1 {
					t.Errorf("%s logged %q, and counts %v", m, got, m.Metric(byMajority))
				}
				if got := detail(t, g, i, "engine"); got != "majority, among signers "+signers {
					t.Errorf("the status of %s: %q", m, got)
				}
			}
		})
	}
}

// One pairwise run, of signers 1 and 2, serves all the cases.
func TestNoSignerHasAVeto(t *testing.T) {
	servicetest.Run(t, withPool(2, 3, 0), func(t *testing.T, g *servicetest.Group) {
		third, host := g.Start().Signer(3), g.Signer(1)
		tap := func(tap func(*servicetest.Message)) func() func() {
			return func() func() { return g.Tap(third, nil, tap) }
		}
		for _, c := range []struct {
			cause, why string
			with       []int
			impose     func() (undo func())
		}{
			{"with", "the request is open to 2 signers", []int{1, 2}, tap(func(*servicetest.Message) {})},
			{"refused", "signer-3 refused: ", nil, func() func() {
				third.EditPolicy(`max_size = "unlimited"`, `max_size = "1 B"`)
				return func() { third.EditPolicy(`max_size = "1 B"`, `max_size = "unlimited"`) }
			}},
			{"slow", "signer-3 was slow", nil, tap(faults["its policy hangs"])},
			{"absent", "signer-3 is absent: ", nil, func() func() {
				third.Stop()
				return func() { third.Start() }
			}},
			{"version", "signer-3 runs a version without", nil, tap(func(m *servicetest.Message) {
				if isAdmitted(m) {
					m.Body.(*mpcpb.AdmitResponse).GetAdmitted().Majority = false
				}
			})},
			{"failed", "failed a check", nil, tap(func(m *servicetest.Message) {
				if len(m.Frame) > 0 {
					m.Frame[0] ^= 1
				}
			})},
		} {
			undo := c.impose()
			result := g.Client().MustSign(c.cause, c.with...)
			undo()
			got := how(host, result)
			if !strings.HasPrefix(got, "pairwise engine, signers 1,2, since ") || !strings.Contains(got, c.why) {
				t.Errorf("%s: the host logged %q", c.cause, got)
			}
			if got := detail(t, g, 1, "last pairwise signature"); !strings.Contains(got, c.why) {
				t.Errorf("%s: the status says %q", c.cause, got)
			}
			if n := host.Metric(fmt.Sprintf(`quorate_mpc_fallbacks_total{cause=%q}`, c.cause)); n != 1 {
				t.Errorf("%s is counted %v times", c.cause, n)
			}
			if time.Sleep(time.Minute); c.cause == "failed" && len(g.Client().MustSign("well again").Signers) != 3 {
				t.Error("the majority engine has not come back")
			}
		}
		if n := g.Signer(2).Metric(byPairwise); n != 6 {
			t.Errorf("signer 2 counts %v pairwise signatures", n)
		}
	})
}

func TestThePairwiseEngineKeepsAPoolOnlyWhileItServes(t *testing.T) {
	servicetest.Run(t, withPool(2, 3, 1), func(t *testing.T, g *servicetest.Group) {
		pairwise := func() string { return detail(t, g, 1, "signers 1,2") }
		g.Signer(1).Start()
		g.Signer(2).Start()
		if time.Sleep(20 * time.Second); pairwise() != "" {
			t.Error("a signer that starts a little late has cost a pairwise pool")
		}
		g.Await("the pairwise pool is full", func() bool { return strings.HasPrefix(pairwise(), "1 of 1 attempts") })
		if got := detail(t, g, 1, "engine"); !strings.HasPrefix(got, "pairwise, since signer-3 is absent") {
			t.Errorf("the status says %q", got)
		}
		g.Signer(3).Start()
		if time.Sleep(65 * time.Second); pairwise() != "" || detail(t, g, 2, "signers 1,2") != "" {
			t.Errorf("beside the majority engine: %s", pairwise())
		}
		if g.Client().MustSign("a stray request", 1, 2); !strings.HasPrefix(pairwise(), "0 of 0 attempts") {
			t.Errorf("after one request for the pairwise engine: %s", pairwise())
		}
	})
}

func TestFailingMajorityRunsStartLessAndLessOften(t *testing.T) {
	servicetest.Run(t, withPool(2, 4, 1), func(t *testing.T, g *servicetest.Group) {
		// Signer 3 spoils every run that it is in.
		g.Tap(g.Signer(3), nil, func(m *servicetest.Message) {
			if m.Frame != nil {
				m.Frame = []byte("garbage")
			}
		})
		g.Start()
		for range 10 {
			if result := g.Client().MustSign("release 1.0"); !slices.Equal(result.Signers, []int{1, 2, 4}) {
				t.Errorf("signed by %v", result.Signers)
			}
		}
		g.Signer(4).Stop()
		g.Signer(2).EditConfig("attempts = 1", "attempts = 0") // no pairwise pool, which only costs time
		before := g.Signer(1).Metric(failedChecks)
		time.Sleep(20 * time.Minute)
		if n := g.Signer(1).Metric(failedChecks) - before; n < 5 || n > 12 {
			t.Errorf("%v runs failed in 20 minutes", n)
		}
	})
}

// A signer is killed before the k-th frame that it sends for one request, from the
// start of the run on.
func TestASignerKilledAtAnyStepCostsARetry(t *testing.T) {
	next := func(k int64) int64 { return 1 + k*3 }
	if os.Getenv("QUORATE_LONG") == "1" {
		next = func(k int64) int64 { return k + 1 }
	}
	for _, victim := range []int{1, 3} {
		for k, killed := int64(victim), true; killed; k = next(k) {
			servicetest.Run(t, withPool(2, 4, 0), func(t *testing.T, g *servicetest.Group) {
				m := g.Start().Signer(victim)
				var frames atomic.Int64
				kill := sync.OnceFunc(func() { go m.Stop() })
				g.Tap(m, nil, func(message *servicetest.Message) {
					if message.Frame != nil && frames.Add(1) >= k {
						kill()
						<-message.Done()
					}
				})
				result := g.Client().MustSign("release 1.0")
				synctest.Wait()
				if killed = m.Node() == nil; len(result.Signers) != 3 {
					t.Errorf("killed at frame %d: signed by %v", k, result.Signers)
				}
				if n := g.Signer(2).Metric(failedChecks); n != 0 {
					t.Errorf("killed at frame %d: %v failed checks", k, n)
				}
			})
		}
	}
}
