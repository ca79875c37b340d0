//go:build linux

package e2e

import (
	"context"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/e2e/relay"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/client"
)

var chaosSeed = flag.Uint64("chaos.seed", 1, "seed of the faults in TestChaos")

// A mishap befalls one party when so many requests have begun.
type mishap struct {
	kind     string
	party    group.Party
	after    int64
	duration time.Duration
}

// planMishaps has every kind befall a signer and the coordinator in each round.
// They overlap, so that at times fewer than T signers are left.
func planMishaps(rng *rand.Rand, rounds int, requests int64) []mishap {
	var plan []mishap
	for range rounds {
		for _, kind := range []string{"kill", "pause", "partition"} {
			for _, p := range []group.Party{coordinator, signer(1 + rng.IntN(3)), signer(1 + rng.IntN(5)), signer(1 + rng.IntN(5))} {
				duration := time.Duration(100+rng.IntN(1900)) * time.Millisecond
				if p == coordinator && rng.IntN(6) == 0 {
					duration += chaosDeadline
				}
				plan = append(plan, mishap{kind, p, rng.Int64N(requests * 9 / 10), duration})
			}
		}
	}
	slices.SortStableFunc(plan, func(a, b mishap) int { return int(a.after - b.after) })
	return plan
}

const (
	chaosDeadline = 4 * time.Second
	// schedulingSlack is for a machine that is slow to wake a goroutine. It is
	// less than any of the waits that a call could be stuck in by mistake.
	schedulingSlack = 1500 * time.Millisecond
)

func TestChaos(t *testing.T) {
	requests, rounds := int64(800), 1
	if os.Getenv("QUORATE_LONG") == "1" {
		requests, rounds = 10_000, 8
	}
	g := daemontest.Keygen(t, group.ProfileCoordinator, 3, 5)
	clients := newClients(t, g, 64)
	links := map[group.Party]*relay.Relay{}
	for _, p := range g.Manifest.Parties() {
		links[p] = g.Relay(p, 0)
	}
	// Every set of three has one of these. The others meet the coordinator's own connections.
	taps := []*tap{newTap(t, g, 1), newTap(t, g, 3), newTap(t, g, 5)}
	g.Start()

	var (
		begun, allowed atomic.Int64 // requests wait for the mishaps that are due before them
		mu             sync.Mutex
		results        []*client.Result
		longest        time.Duration
		wg             sync.WaitGroup
	)
	defer wg.Wait()
	defer allowed.Store(requests)
	for _, c := range clients {
		wg.Go(func() {
			for n := begun.Add(1); n <= requests; n = begun.Add(1) {
				for n > allowed.Load() {
					time.Sleep(20 * time.Millisecond)
				}
				ctx, cancel := context.WithTimeout(t.Context(), chaosDeadline)
				start := time.Now()
				result, err := sign(ctx, c, fmt.Append(nil, "message ", n))
				took := time.Since(start)
				cancel()
				if errors.Is(err, errInvalid) || took > chaosDeadline+schedulingSlack {
					t.Errorf("request %d took %v: %v", n, took, err)
				}
				mu.Lock()
				if longest = max(longest, took); err == nil {
					results = append(results, result)
				}
				mu.Unlock()
			}
		})
	}

	plan := planMishaps(rand.New(rand.NewPCG(*chaosSeed, 0)), rounds, requests)
	mishaps := len(plan)
	type cure struct {
		due  time.Time
		heal func()
	}
	ailing := map[group.Party]cure{}
	for ; len(plan) > 0 || len(ailing) > 0; time.Sleep(10 * time.Millisecond) {
		for p, c := range ailing {
			if time.Now().After(c.due) {
				c.heal()
				delete(ailing, p)
			}
		}
		if len(plan) == 0 {
			allowed.Store(requests)
			continue
		}
		m := plan[0]
		allowed.Store(m.after + int64(len(clients)))
		if _, busy := ailing[m.party]; !busy && begun.Load() >= m.after {
			ailing[m.party], plan = cure{time.Now().Add(m.duration), inflict(g, links[m.party], m)}, plan[1:]
		}
	}
	allowed.Store(requests)
	wg.Wait()

	daemontest.MustRun(t, "status", "--home", g.Home(group.Client), "--wait", "1m")
	mustSign(t, clients[0])
	checkAuditLogs(t, g, results)
	answers := 0
	for _, tp := range taps { // each checks at the end that it saw no second answer
		answers += tp.answered()
	}
	if int64(len(results)) < requests/4 || answers < 2*len(results) {
		t.Errorf("%d signatures and %d answers are too few to show anything", len(results), answers)
	}
	t.Logf("seed %d: %d mishaps; %d of %d requests signed; %d answers seen; longest call %v, with a deadline of %v",
		*chaosSeed, mishaps, len(results), requests, answers, longest.Round(time.Millisecond), chaosDeadline)
}

func inflict(g *daemontest.Group, link *relay.Relay, m mishap) (heal func()) {
	d := g.Daemon(m.party)
	switch m.kind {
	case "kill":
		d.Kill()
		return func() { g.Start(m.party) }
	case "pause":
		d.Pause()
		return d.Resume
	}
	link.Cut(true)
	return func() { link.Cut(false) }
}

// checkAuditLogs kills every daemon first, so that only what was synced counts.
func checkAuditLogs(t *testing.T, g *daemontest.Group, results []*client.Result) {
	t.Helper()
	allowed := map[group.Party]map[string]string{} // request → μ
	for _, p := range g.Manifest.Parties() {
		g.Daemon(p).Kill()
	}
	for _, p := range g.Manifest.Parties() {
		allowed[p] = map[string]string{}
		for _, e := range g.Audit(p) {
			if e.Event == audit.Allowed {
				allowed[p][e.Request] = hex.EncodeToString(e.Mu)
			}
			if e.Operation == "blame" {
				t.Errorf("an honest signer was blamed: %s", e.Detail)
			}
		}
	}
	for _, r := range results {
		parties := []group.Party{coordinator}
		for _, i := range r.Signers {
			parties = append(parties, signer(i))
		}
		if len(slices.Compact(r.Signers)) != g.Manifest.Threshold {
			t.Errorf("request %s was signed by %v", r.Request.ID, r.Signers)
		}
		for _, p := range parties {
			if allowed[p][r.Request.ID.String()] != hex.EncodeToString(r.Request.Mu[:]) {
				t.Errorf("request %s is not in the audit log of %s", r.Request.ID, p)
			}
		}
	}
}
