package mpcsvc_test

import (
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/servicetest"
)

const (
	poolSize     = "quorate_mpc_pool_attempts"
	prepared     = `quorate_mpc_attempts_total{phase="preprocessing"}`
	used         = `quorate_mpc_attempts_total{phase="online"}`
	failedChecks = `quorate_mpc_runs_ended_total{cause="failed_check"}`
)

func withPool(threshold, signers, attempts int) servicetest.Options {
	o := servicetest.Plan(group.ProfileMPC, threshold, signers)
	o.Pool = attempts
	return o
}

func awaitPool(g *servicetest.Group, signer int, attempts float64) {
	m := g.Signer(signer)
	g.Await(fmt.Sprintf("%s has %v attempts ready", m, attempts), func() bool { return m.Metric(poolSize) >= attempts })
}

func TestDaemonsKeepAPoolAndGetOverARestart(t *testing.T) {
	const attempts = 2
	servicetest.Run(t, withPool(2, 2, attempts), func(t *testing.T, g *servicetest.Group) {
		c, leader := g.Start().Client().Client, g.Signer(1)
		awaitPool(g, 1, attempts)
		awaitPool(g, 2, attempts)
		if leader.Metric(used) != 0 {
			t.Error("work was done that nobody needs")
		}

		result := wantSigners(t, c, []byte("release 1.0"), client.Options{}, 1, 2)
		for k, want := range [][]audit.Event{{audit.Allowed, audit.Done}, {audit.Allowed, audit.Done}} {
			if got := g.Signer(k + 1).Events(result.Request.ID); !slices.Equal(got, want) {
				t.Errorf("signer %d logged %v, want %v", k+1, got, want)
			}
		}
		awaitPool(g, 1, attempts)
		for _, name := range []string{"and_gates", "sent_bytes", "flights", "attempts"} {
			series := "quorate_mpc_" + name + `_total{phase="%s"}`
			if online := leader.Metric(fmt.Sprintf(series, "online")); online <= 0 || online >= leader.Metric(fmt.Sprintf(series, "preprocessing")) {
				t.Errorf("%s: %v online, which should be a part of what was prepared", name, online)
			}
		}

		// A restart loses the pool and the keys. The run comes back unaided.
		g.Signer(2).Restart()
		awaitPool(g, 2, attempts)
		wantSigners(t, c, nil, client.Options{}, 1, 2)
		if n := leader.Metric(failedChecks); n != 0 {
			t.Errorf("%v lost connections were taken for failed checks", n)
		}
	})
}

func TestSignerThatIsLostOrStallsIsLeftOut(t *testing.T) {
	servicetest.Run(t, withPool(2, 4, 0), func(t *testing.T, g *servicetest.Group) {
		c, third := g.Start().Client().Client, g.Signer(3)
		heal := g.Isolate(g.Signer(2))
		crash := sync.OnceFunc(func() { go third.Stop() })
		g.Tap(third, nil, func(m *servicetest.Message) {
			if m.Frame != nil && m.Index == 2 { // in the middle of its run
				crash()
				<-m.Done()
			}
		})
		result := wantSigners(t, c, nil, client.Options{}, 1, 4)
		if synctest.Wait(); third.Node() != nil {
			t.Error("signer 3 was never in a run")
		}
		if got := g.Signer(1).Events(result.Request.ID); !slices.Equal(got, []audit.Event{audit.Allowed, audit.Done}) {
			t.Errorf("the host logged %v", got)
		}
		// With the first signer gone too, the client asks another.
		g.Signer(1).Stop()
		heal()
		wantSigners(t, c, nil, client.Options{}, 2, 4)
	})
}

// Over slow links a refill takes seconds. A request that comes meanwhile is
// answered by the spare run, before that refill has finished.
func TestSpareRunSignsDuringARefill(t *testing.T) {
	if os.Getenv("QUORATE_LONG") != "1" {
		t.Skip("set QUORATE_LONG=1 to run it")
	}
	const attempts = 16
	servicetest.Run(t, withPool(2, 2, attempts), func(t *testing.T, g *servicetest.Group) {
		g.Delay(nil, nil, 10*time.Millisecond)
		c, leader := g.Start().Client().Client, g.Signer(1)
		awaitPool(g, 1, 2*attempts)
		full := leader.Metric(prepared)
		wantSigners(t, c, nil, client.Options{}, 1, 2)
		// Hold up the refill that follows.
		var refill atomic.Pointer[servicetest.Message]
		g.Tap(leader, nil, func(m *servicetest.Message) {
			if len(m.Frame) > 1<<10 && refill.CompareAndSwap(nil, m) { // more than an order or a heartbeat
				<-m.Done()
			}
		})
		g.Await("a refill has begun", func() bool { return refill.Load() != nil })
		wantSigners(t, c, nil, client.Options{}, 1, 2)
		// A rare signature needs more attempts than a pool holds.
		if leader.Metric(prepared) != full && leader.Metric(used) <= attempts {
			t.Error("the request has waited for a refill")
		}
	})
}
