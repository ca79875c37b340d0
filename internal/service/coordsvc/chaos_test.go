package coordsvc_test

import (
	"bytes"
	"context"
	"crypto/mldsa"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
)

var chaosSeed = flag.Uint64("chaos.seed", 1, "seed of the faults in TestChaos")

const (
	chaosDeadline = 4 * time.Second
	// chaosDelay is each way. It makes a signature last, so that mishaps fall within it.
	chaosDelay = time.Millisecond
)

// A mishap befalls one party while some request is under way.
type mishap struct {
	party           group.Party
	kill            bool  // or else it is cut off
	request         int64 // counted from 1
	after, duration time.Duration
}

// planMishaps has each kind befall signers and the coordinator in each round.
// They overlap, so that at times fewer than T signers are left.
func planMishaps(rng *rand.Rand, rounds int, requests int64) (plan []mishap) {
	for range rounds {
		for _, kill := range []bool{false, true} {
			for _, p := range []group.Party{group.Coordinator, group.Signer(1 + rng.IntN(3)), group.Signer(1 + rng.IntN(5)), group.Signer(1 + rng.IntN(5))} {
				m := mishap{p, kill, 1 + rng.Int64N(requests), time.Duration(rng.Int64N(int64(8 * chaosDelay))), time.Duration(100+rng.IntN(1900)) * time.Millisecond}
				if rng.IntN(3) == 0 {
					m.duration += chaosDeadline
				}
				plan = append(plan, m)
			}
		}
	}
	return plan
}

func (g *rig) suffer(m mishap) {
	if machine := g.Member(m.party); m.kill {
		machine.Stop()
		defer machine.Start()
	} else {
		defer g.Isolate(machine)()
	}
	time.Sleep(m.duration)
}

func TestChaos(t *testing.T) {
	requests, callers, rounds := int64(72), 6, 2
	if os.Getenv("QUORATE_LONG") == "1" {
		requests, callers, rounds = 10_000, 64, 12
	}
	plan := planMishaps(rand.New(rand.NewPCG(*chaosSeed, 0)), rounds, requests)
	withGroup(t, 3, 5, func(t *testing.T, g *rig) {
		g.Delay(nil, nil, chaosDelay)
		ailing := map[group.Party]chan struct{}{} // a party has one mishap at a time
		for _, p := range g.Dealt.Manifest.Parties() {
			ailing[p] = make(chan struct{}, 1)
		}
		var begun atomic.Int64
		var wg sync.WaitGroup
		results := make([]*client.Result, requests)
		for range callers {
			wg.Go(func() {
				for n := begun.Add(1); n <= requests; n = begun.Add(1) {
					for _, m := range plan {
						if m.request == n {
							wg.Go(func() {
								time.Sleep(m.after)
								ailing[m.party] <- struct{}{}
								g.suffer(m)
								<-ailing[m.party]
							})
						}
					}
					ctx, cancel := context.WithTimeout(t.Context(), chaosDeadline)
					start := time.Now()
					message := fmt.Append(nil, "message ", n)
					result, err := g.Client().Sign(ctx, request.Input{Message: request.Bytes(message)}, client.Options{})
					cancel()
					if took := time.Since(start); took > chaosDeadline {
						t.Errorf("request %d took %v: %v", n, took, err)
					}
					if err == nil {
						if results[n-1] = result; mldsa.Verify(g.Dealt.Manifest.Key.Std(), message, result.Signature, nil) != nil {
							t.Errorf("request %d got a bad signature", n)
						}
					}
					time.Sleep(time.Second)
				}
			})
		}
		wg.Wait()

		time.Sleep(time.Minute)
		results = append(slices.DeleteFunc(results, func(r *client.Result) bool { return r == nil }), g.wantSigners(nil, 1, 2, 3))
		g.checkAuditLogs(results)
		if int64(len(results)) < requests/4 || g.answered() < 6*len(results) {
			t.Errorf("%d signatures and %d answers are too few to show anything", len(results), g.answered())
		}
		t.Logf("seed %d: %d mishaps; %d of %d requests signed; %d answers seen", *chaosSeed, len(plan), len(results)-1, requests, g.answered())
	})
}

func (g *rig) checkAuditLogs(results []*client.Result) {
	if g.blamed() {
		g.t.Error("an honest signer was blamed")
	}
	allowed := map[group.Party]map[string][]byte{} // request → μ
	for _, p := range g.Dealt.Manifest.Parties() {
		allowed[p] = map[string][]byte{}
		for _, e := range g.Member(p).Audit() {
			if e.Event == audit.Allowed {
				allowed[p][e.Request] = e.Mu
			}
		}
	}
	for _, r := range results {
		set := quorum.Of(r.Signers...)
		if len(set) != g.Dealt.Manifest.Threshold {
			g.t.Errorf("request %s was signed by %v", r.Request.ID, r.Signers)
		}
		for _, p := range append(set.Parties(), group.Coordinator) {
			if !bytes.Equal(allowed[p][r.Request.ID.String()], r.Request.Mu[:]) {
				g.t.Errorf("request %s is not in the audit log of %s", r.Request.ID, p)
			}
		}
	}
}
