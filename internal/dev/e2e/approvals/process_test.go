//go:build linux

package approvals

import (
	"crypto/mldsa"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/asyncsvc"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/transport"
)

func TestMain(m *testing.M) { daemontest.Main(m) }

var servers = []group.Party{group.Server(1), group.Server(2)}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func withoutPool(g *daemontest.Group) {
	for _, p := range servers {
		g.Edit(p, store.ConfigFile, "# attempts = 32", "attempts = 0")
	}
}

// An open request is one on real daemons.
type open struct {
	*daemontest.Group
	t       testing.TB
	client  *asyncclient.Client
	request *request.Request
	papers  *async.Papers
}

const message = "release 1.0"

func file(t testing.TB, g *daemontest.Group, s *client.Session) open {
	t.Helper()
	job := request.Input{Message: request.Bytes([]byte(message))}
	o := open{Group: g, t: t, client: asyncclient.New(s.Manifest, s.Dial)}
	var err error
	o.request, err = s.Request(t.Context(), job, client.Options{Timeout: time.Hour})
	must(t, err)
	daemontest.Eventually(t, func() error {
		if err := o.client.File(t.Context(), o.request, job.Message); err != nil {
			return err
		}
		o.papers, _, err = o.client.Papers(t.Context(), o.request.Hash(), true)
		return err
	})
	return o
}

func (o open) approval(signer int) *async.Envelope {
	o.t.Helper()
	env, release, err := node.OpenEnv(o.Unlock(group.Signer(signer)), transport.TCP{})
	must(o.t, err)
	approver, err := asyncsvc.NewApprover(env)
	must(o.t, err)
	e, err := approver.Approve(o.t.Context(), o.papers, nil)
	must(o.t, errors.Join(err, release()))
	return e
}

// deliver returns once a server has acknowledged e, or says that it has it.
func (o open) deliver(e *async.Envelope) {
	o.t.Helper()
	daemontest.Eventually(o.t, func() error {
		if _, err := o.client.Deliver(o.t.Context(), e); !errors.Is(err, async.ErrRepeated) {
			return err
		}
		return nil
	})
}

func (o open) state() (state *filed.State) {
	o.t.Helper()
	daemontest.Eventually(o.t, func() (err error) {
		state, err = o.client.State(o.t.Context(), o.request.Hash())
		return err
	})
	return state
}

func (o open) verify(state *filed.State) {
	o.t.Helper()
	must(o.t, state.Err())
	must(o.t, mldsa.Verify(o.Manifest.Key.Std(), []byte(message), state.Signature, nil))
}

func (o open) crash(p group.Party) {
	o.Daemon(p).Kill()
	o.Start(p)
}

func TestSIGKILLAtEachStep(t *testing.T) {
	const threshold = 7
	g := daemontest.Keygen(t, group.ProfileAsync, threshold, threshold, "--params", "ML-DSA-44")
	withoutPool(g)
	g.Start(servers...)
	o := file(t, g, g.Client().Session())
	moment := rand.New(rand.NewPCG(1, 1))
	var acknowledged []int
	next := func() *async.Envelope {
		acknowledged = append(acknowledged, len(acknowledged)+1)
		return o.approval(len(acknowledged))
	}
	// A server that has just restarted may miss the first question. Nobody sends
	// an approval again, so one that was lost stays missing.
	nothingLost := func(step string) {
		t.Helper()
		daemontest.Eventually(t, func() error {
			if got := o.state().Progress.Approved; !slices.Equal(got, acknowledged) {
				return fmt.Errorf("%s: the servers have %v, and acknowledged %v", step, got, acknowledged)
			}
			return nil
		})
	}

	for i, victim := range servers {
		o.crash(victim)
		nothingLost("after filing")

		o.deliver(next())
		o.crash(victim)
		nothingLost("after an approval")

		// The victim alone has the approval, and dies before passing it on.
		other := servers[1-i]
		g.Daemon(other).Kill()
		o.deliver(next())
		o.crash(victim)
		if got := o.state().Progress.Approved; !slices.Contains(got, len(acknowledged)) {
			t.Fatalf("%s alone acknowledged approval %d, and now has %v", victim, len(acknowledged), got)
		}
		g.Start(other) // it may be the only one with an earlier approval
		nothingLost("before passing an approval on")

		e, daemon := next(), g.Daemon(victim)
		time.AfterFunc(time.Duration(moment.IntN(3000))*time.Microsecond, daemon.Kill)
		o.deliver(e)
		o.crash(victim)
		nothingLost("while an approval arrives")
	}

	// Both die at once after the last approval, and then each inside the MPC.
	o.deliver(next())
	for _, p := range servers {
		g.Daemon(p).Kill()
	}
	g.Start(servers...)
	for _, victim := range servers {
		time.Sleep(time.Duration(100+moment.IntN(100)) * time.Millisecond)
		o.crash(victim)
		nothingLost("while signing")
	}

	wait := func() {
		state, err := o.client.Wait(t.Context(), o.state(), func(*filed.State) {})
		must(t, err)
		o.verify(state)
	}
	wait()
	for _, victim := range servers {
		o.crash(victim) // while it closes the request, or just after
		wait()
	}
	daemontest.Eventually(t, func() error {
		for _, pattern := range []string{"sealed/one-time-*", "requests/*"} {
			if left, _ := filepath.Glob(filepath.Join(g.Dir, "server-*", pattern)); len(left) > 0 {
				return fmt.Errorf("not erased: %q", left)
			}
		}
		return nil
	})
}

// BenchmarkLastApproval times real daemons with a warm pool, from the sending of
// the last approval to the client's holding the verified signature. It reports
// the median, in milliseconds and in B. Run it with -benchtime 21x.
func BenchmarkLastApproval(b *testing.B) {
	for _, c := range []struct {
		threshold, signers int
		roundTrip          time.Duration
	}{{3, 5, 0}, {32, 45, 0}, {3, 5, 50 * time.Millisecond}} {
		b.Run(fmt.Sprintf("%d-of-%d/rtt=%v", c.threshold, c.signers, c.roundTrip), func(b *testing.B) {
			g := daemontest.Keygen(b, group.ProfileAsync, c.threshold, c.signers)
			for _, p := range servers {
				if c.roundTrip > 0 {
					g.Relay(p, c.roundTrip/2)
				}
			}
			g.Start(servers...)
			session := g.Client().Session()
			var times []time.Duration
			for b.Loop() {
				times = append(times, timeLastApproval(file(b, g, session), c.threshold))
			}
			median := medianOf(times)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median.Seconds()*1000, "ms")
			b.ReportMetric(float64(median)/float64(oneSignature(b)), "times-B")
		})
	}
}

func timeLastApproval(o open, threshold int) time.Duration {
	for signer := 1; signer < threshold; signer++ {
		o.deliver(o.approval(signer))
	}
	last, from := o.approval(threshold), o.state()
	daemontest.Eventually(o.t, func() error {
		if o.Daemon(servers[0]).Metric("quorate_async_pool_full") != 1 {
			return errors.New("the pool is not full")
		}
		return nil
	})
	var began time.Time
	delivered := make(chan error, 1)
	state, err := o.client.Wait(o.t.Context(), from, func(*filed.State) {
		if began.IsZero() {
			began = time.Now()
			go func() {
				_, err := o.client.Deliver(o.t.Context(), last)
				delivered <- err
			}()
		}
	})
	took := time.Since(began)
	must(o.t, errors.Join(err, <-delivered))
	o.verify(state)
	return took
}

func medianOf(times []time.Duration) time.Duration {
	slices.Sort(times)
	return times[len(times)/2]
}

// oneSignature is B: the mean time of an ML-DSA-65 signature by crypto/mldsa.
func oneSignature(b *testing.B) time.Duration {
	const count = 1000
	key, err := mldsa.GenerateKey(mldsa.MLDSA65())
	must(b, err)
	began := time.Now()
	for range count {
		_, err := key.Sign(nil, []byte(message), nil)
		must(b, err)
	}
	return time.Since(began) / count
}
