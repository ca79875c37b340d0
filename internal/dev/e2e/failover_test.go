//go:build linux

package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
)

func TestSignatureIsInEveryAuditLog(t *testing.T) {
	g := keygen(t, 3, 5).Start()
	result := mustSign(t, g.Client(), 2, 4, 5)
	wantSigners(t, result, 2, 4, 5)
	for _, p := range g.Manifest.Parties() {
		var want []audit.Event
		if p != signer(1) && p != signer(3) {
			want = []audit.Event{audit.Allowed, audit.Done}
		}
		daemontest.Eventually(t, func() error {
			if got := events(g, p, result.Request.ID); !slices.Equal(got, want) {
				return fmt.Errorf("%s logged %v, want %v", p, got, want)
			}
			return nil
		})
	}
	if e := g.Audit(signer(2))[0]; e.Client != "client" || !bytes.Equal(e.Mu, result.Request.Mu[:]) || !bytes.Equal(e.SHA256, result.Request.SHA256[:]) {
		t.Fatalf("the entry is %+v", e)
	}
}

func TestBelowThresholdNamesTheMissingAndRecovers(t *testing.T) {
	g := keygen(t, 3, 5)
	link := g.Relay(signer(3), 0)
	c := g.Start().Client()
	mustSign(t, c)

	g.Daemon(signer(1)).Kill()
	g.Daemon(signer(2)).Pause()
	wantSigners(t, mustSign(t, c), 3, 4, 5)
	link.Cut(true)
	_, err := sign(t.Context(), c, nil)
	wantError(t, err, party.ErrNoQuorum, "needs 3 signers", "signer-1: ", "connection refused", "signer-2", "signer-3")

	// A deadline that comes first gets the same account.
	ctx, cancel := context.WithTimeout(t.Context(), 2500*time.Millisecond)
	defer cancel()
	if _, err := sign(ctx, c, nil); !errors.Is(err, context.DeadlineExceeded) { // on a machine too busy to deliver it
		wantError(t, err, party.ErrNoQuorum, "signer-2", "signer-3")
	}

	out := daemontest.Run(t, "status", "--home", g.Home(group.Client), "--json")
	var status client.Status
	must(t, json.Unmarshal([]byte(out.Stdout), &status))
	if out.Status != 1 || status.CanSign || status.Parties[0].Up || !status.Parties[3].Up {
		t.Fatalf("exit status %d:\n%s", out.Status, out.Stdout)
	}
	wantText(t, status.Problem, "missing: signer-1, signer-2, signer-3")
	if code, text := g.Daemon(coordinator).Get("/readyz"); code != 503 {
		t.Fatalf("/readyz gives %d %s", code, text)
	}

	g.Start(signer(1))
	g.Daemon(signer(2)).Resume()
	link.Cut(false)
	wantText(t, daemontest.MustRun(t, "status", "--home", g.Home(group.Client), "--wait", "1m"), "the group can sign")
	mustSign(t, c, 1, 2, 3)
}

// The taps' own check at the end is that the dropped nonces stayed spent.
func TestSignerLostInEachRound(t *testing.T) {
	g := keygen(t, 2, 3)
	tp := newTap(t, g, 1)
	newTap(t, g, 2)
	c := g.Start().Client()
	for _, round := range []byte{round1, round2, round3} {
		for _, stall := range []bool{false, true} {
			g.Daemon(coordinator).Kill() // so that it has no round 1 ahead, and no grudge
			g.Start(coordinator)
			var lost atomic.Bool
			tp.onReply(func(ctx context.Context, m *coordpb.ContributeResponse) error {
				if kindOf(m.GetFrame()) != round {
					return nil
				}
				if lost.Store(true); stall {
					<-ctx.Done()
				}
				return errors.New("lost")
			})
			daemontest.Eventually(t, func() error { // a busy machine may pass signer 1 over
				wantSigners(t, mustSign(t, c), 2, 3)
				if !lost.Load() {
					return fmt.Errorf("round %d never came", round)
				}
				return nil
			})
		}
	}
}

func TestRound1IsDoneAhead(t *testing.T) {
	g := keygen(t, 2, 2)
	tp := newTap(t, g, 1)
	var commits, stales atomic.Int64
	tp.onReply(func(_ context.Context, m *coordpb.ContributeResponse) error {
		switch kindOf(m.GetFrame()) {
		case round1:
			commits.Add(1)
		case stale:
			stales.Add(1)
		}
		return nil
	})
	c := g.Start().Client()
	for range 10 {
		mustSign(t, c)
	}
	if commits.Load() != 1 {
		t.Fatalf("round 1 ran %d times for 10 signatures", commits.Load())
	}

	// A restart wipes the signer's pool, and the coordinator's commitment is stale.
	g.Daemon(signer(1)).Kill()
	g.Start(signer(1))
	mustSign(t, c)
	if stales.Load() != 1 || g.Daemon(coordinator).Metric(`quorate_signer_faults_total{cause="cheated",signer="signer-1"}`) != 0 {
		t.Fatalf("%d stale replies, or the signer was blamed", stales.Load())
	}
}

func TestRequestsArePipelined(t *testing.T) {
	const together = 8
	g := keygen(t, 2, 2)
	var arrived atomic.Int64
	all := make(chan struct{})
	newTap(t, g, 1).onRequest(func(ctx context.Context, m *coordpb.ContributeRequest) error {
		if m.GetOffer() != nil && arrived.Add(1) == together {
			close(all)
		}
		select {
		case <-all:
		case <-ctx.Done():
		}
		return nil
	})
	c := g.Start().Client()
	var wg sync.WaitGroup
	for range together {
		wg.Go(func() {
			if _, err := sign(t.Context(), c, nil); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
}

func TestCheaterIsNamedAndAvoided(t *testing.T) {
	g := keygen(t, 2, 3)
	var cheats atomic.Int64
	newTap(t, g, 1).onReply(func(_ context.Context, m *coordpb.ContributeResponse) error {
		if kindOf(m.GetFrame()) == round3 {
			cheats.Add(1)
			m.GetFrame()[2] ^= 1
		}
		return nil
	})
	c := g.Start().Client()
	_, err := sign(t.Context(), c, nil, 1, 2)
	wantError(t, err, party.ErrNoQuorum, "signer-1: it cheated")
	before := cheats.Load()
	for range 3 {
		wantSigners(t, mustSign(t, c), 2, 3)
	}
	if cheats.Load() != before {
		t.Fatal("the cheater was asked again")
	}
	g.Daemon(coordinator).AwaitLog(`signer=signer-1 cause=cheated`)
	daemontest.Eventually(t, func() error {
		if !slices.ContainsFunc(g.Audit(coordinator), func(e audit.Entry) bool { return e.Operation == "blame" }) {
			return errors.New("the blame is not in the audit log")
		}
		return nil
	})
}

func TestRefusingSignerIsPassedOver(t *testing.T) {
	g := keygen(t, 2, 3)
	c := g.Start().Client()
	g.Edit(signer(1), store.PolicyFile, `# contexts = ["", "firmware"]`, `contexts = ["firmware"]`)
	wantSigners(t, mustSign(t, c), 2, 3)
	_, err := sign(t.Context(), c, nil, 1, 2)
	wantError(t, err, party.ErrNoQuorum, "signer-1: the policy does not allow this context")
	file := daemontest.File(t, []byte("image"))
	daemontest.MustRun(t, "sign", "--home", g.Home(group.Client), "--with", "1,2", "--context", "firmware", file)
	daemontest.MustRun(t, "verify", "--pub", g.Dir+"/public.pem", "--context", "firmware", file)
}

// A signer that answers pings and is only slow to decide is waited for if it is needed.
func TestSlowSignerIsPassedOverOrAwaited(t *testing.T) {
	g := keygen(t, 2, 3)
	g.Edit(signer(1), store.PolicyFile, `# command = ["/usr/local/bin/check-release", "--strict"]`, `command = ["sleep", "4"]`)
	c := g.Start().Client()
	wantSigners(t, mustSign(t, c), 2, 3)
	wantSigners(t, mustSign(t, c, 1, 2), 1, 2)
}

func TestPartyThatCannotWriteItsAuditLogDoesNotSign(t *testing.T) {
	g := keygen(t, 2, 3)
	tp := newTap(t, g, 1)
	c := g.Start().Client()
	mustSign(t, c, 1, 2)
	for _, p := range []group.Party{signer(1), coordinator} {
		path := g.Home(p, store.AuditFile)
		g.Audit(p) // waits until the daemon has let go of the file
		must(t, os.Rename(path, path+".away"))
		must(t, os.Mkdir(path, 0o700))
		daemontest.Eventually(t, func() error {
			before := tp.answered()
			_, err := sign(t.Context(), c, nil, 1, 2)
			if err == nil {
				return errors.New("it signed")
			}
			wantError(t, err, nil, p.String()+": it cannot write its audit log")
			if tp.answered() != before {
				t.Fatal("the signer answered a round")
			}
			return nil
		})
		if code, text := g.Daemon(p).Get("/readyz"); code != 503 {
			t.Fatalf("/readyz gives %d %s", code, text)
		}
		if p != coordinator {
			wantSigners(t, mustSign(t, c), 2, 3)
		}
		must(t, os.Remove(path))
		must(t, os.Rename(path+".away", path))
		mustSign(t, c, 1, 2)
	}
}

func TestMessagesOfAnySizeFailOver(t *testing.T) {
	g := keygen(t, 2, 4)
	var chunks atomic.Int64
	dying, stalling := newTap(t, g, 1), newTap(t, g, 2)
	c := g.Start().Client()
	message := make([]byte, 12<<20+1)
	_, _ = rand.NewChaCha8([32]byte{}).Read(message)
	for _, size := range []int{0, 1, feed.ChunkSize, feed.ChunkSize + 1, feed.ReadSize, feed.ReadSize + 1} {
		if _, err := sign(t.Context(), c, message[:size], 1, 2); err != nil {
			t.Fatalf("%d bytes: %v", size, err)
		}
	}

	dying.onRequest(func(_ context.Context, m *coordpb.ContributeRequest) error {
		if m.GetChunk() != nil && chunks.Add(1) == 10 {
			g.Daemon(signer(1)).Kill()
		}
		return nil
	})
	stalling.onRequest(func(ctx context.Context, m *coordpb.ContributeRequest) error {
		if m.GetChunk() != nil {
			<-ctx.Done()
		}
		return nil
	})
	result, err := sign(t.Context(), c, message)
	must(t, err)
	wantSigners(t, result, 3, 4)
}

func TestCheaterThatHangsUpStaysAvoided(t *testing.T) {
	g := keygen(t, 2, 3)
	newTap(t, g, 1).onReply(func(_ context.Context, m *coordpb.ContributeResponse) error {
		switch kindOf(m.GetFrame()) {
		case round3:
			m.GetFrame()[2] ^= 1
		case opening:
			return errors.New("gone")
		}
		return nil
	})
	_, err := sign(t.Context(), g.Start().Client(), nil, 1, 2)
	wantError(t, err, party.ErrNoQuorum, "signer-1")
	g.Daemon(coordinator).AwaitLog("signer=signer-1 cause=withheld")
	// The signer answers the probe that status prompts.
	wantText(t, daemontest.MustRun(t, "status", "--home", g.Home(coordinator), "--wait", "1m"), "the coordinator avoids it")
}
