package coordsvc_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/servicetest"
)

func TestSignatureIsInEveryAuditLog(t *testing.T) {
	withGroup(t, 3, 5, func(t *testing.T, g *rig) {
		result := g.wantSigners([]int{2, 4, 5}, 2, 4, 5)
		for _, m := range g.Members() {
			var want []audit.Event
			if m != g.Signer(1) && m != g.Signer(3) {
				want = []audit.Event{audit.Allowed, audit.Done}
			}
			if got := m.Events(result.Request.ID); !slices.Equal(got, want) {
				t.Errorf("%s logged %v, want %v", m, got, want)
			}
		}
		if e := g.Signer(2).Audit()[0]; e.Client != "client" || !bytes.Equal(e.Mu, result.Request.Mu[:]) || !bytes.Equal(e.SHA256, result.Request.SHA256[:]) {
			t.Errorf("the entry is %+v", e)
		}
	})
}

func TestBelowThresholdNamesTheMissingAndRecovers(t *testing.T) {
	withGroup(t, 3, 5, func(t *testing.T, g *rig) {
		g.wantSigners(nil, 1, 2, 3)
		g.Signer(1).Stop()
		healSecond := g.Isolate(g.Signer(2))
		g.wantSigners(nil, 3, 4, 5)
		healThird := g.Isolate(g.Signer(3))
		g.wantError(nil, party.ErrNoQuorum, "needs 3 signers, and 3 of the 5 are missing", "signer-1: ", "signer-2", "signer-3")

		// A deadline that comes first gets the same account.
		ctx, cancel := context.WithTimeout(t.Context(), 2500*time.Millisecond)
		defer cancel()
		_, err := g.Client().Sign(ctx, request.Input{Message: request.Bytes(nil)}, client.Options{})
		wantError(t, err, party.ErrNoQuorum, "signer-2, signer-3: no reply in time")
		if problem := g.problem(g.Coordinator()); problem != "it needs 3 signers and has 2" {
			t.Errorf("the coordinator's problem is %q", problem)
		}

		g.Signer(1).Restart()
		healSecond()
		healThird()
		time.Sleep(5 * time.Second) // for a probe
		g.wantSigners(nil, 1, 2, 3)
	})
}

func TestSignerLostInEachRound(t *testing.T) {
	withGroup(t, 2, 3, func(t *testing.T, g *rig) {
		for _, round := range []byte{round1, round2, round3} {
			for _, stall := range []bool{false, true} {
				g.Coordinator().Restart() // so that it has no round 1 ahead, and no grudge
				var lost atomic.Bool
				undo := g.onReply(1, func(m *servicetest.Message) {
					if _, kind := frameOf(m); kind == round {
						if lost.Store(true); stall {
							<-m.Done()
						}
						m.Break()
					}
				})
				if g.wantSigners(nil, 2, 3); !lost.Load() {
					t.Errorf("round %d never came", round)
				}
				undo()
			}
		}
	})
}

func TestRound1IsDoneAhead(t *testing.T) {
	withGroup(t, 2, 2, func(t *testing.T, g *rig) {
		var seen [stale + 1]atomic.Int64
		g.onReply(1, func(m *servicetest.Message) {
			_, kind := frameOf(m)
			seen[kind].Add(1)
		})
		for range 4 {
			g.wantSigners(nil, 1, 2)
		}
		if n := seen[round1].Load(); n != 1 {
			t.Fatalf("round 1 ran %d times for 4 signatures", n)
		}
		// A restart wipes the signer's pool, and the coordinator's commitment is stale.
		g.Signer(1).Restart()
		g.wantSigners(nil, 1, 2)
		if n := seen[stale].Load(); n != 1 || g.blamed() {
			t.Fatalf("%d stale replies, or the signer was blamed", n)
		}
	})
}

func TestBatchesWidenWithTheRoundTrip(t *testing.T) {
	for delay, want := range map[time.Duration]int64{time.Millisecond: 4, 5 * time.Millisecond: 8, 25 * time.Millisecond: 16} {
		withGroup(t, 2, 2, func(t *testing.T, g *rig) {
			g.Delay(nil, nil, delay)
			g.Coordinator().Restart() // it keeps the fastest ping that it has seen
			time.Sleep(time.Second)
			var size atomic.Int64
			g.onRequest(1, func(m *servicetest.Message) {
				if frame, kind := frameOf(m); kind == round2 {
					size.Store(int64(frame[len(frame)-1]))
				}
			})
			if g.wantSigners(nil, 1, 2); size.Load() != want {
				t.Errorf("%v each way: a batch of %d, want %d", delay, size.Load(), want)
			}
		})
	}
}

func TestRequestsArePipelined(t *testing.T) {
	const together = 8
	withGroup(t, 2, 2, func(t *testing.T, g *rig) {
		var arrived atomic.Int64
		all := make(chan struct{})
		g.onRequest(1, func(m *servicetest.Message) {
			if m.Index == 0 && arrived.Add(1) == together {
				close(all)
			}
			select {
			case <-all:
			case <-m.Done():
			}
		})
		var wg sync.WaitGroup
		for range together {
			wg.Go(func() {
				if _, err := g.Client().TrySign(""); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
	})
}

func TestCheaterIsNamedAndAvoided(t *testing.T) {
	for cause, why := range map[string]string{"cheated": "signer-1: it cheated", "withheld": "signer-1: an answer was wrong, and it did not open"} {
		withGroup(t, 2, 3, func(t *testing.T, g *rig) {
			var cheats atomic.Int64
			reform := g.onReply(1, func(m *servicetest.Message) {
				if frame, kind := frameOf(m); kind == round3 {
					cheats.Add(1)
					frame[2] ^= 1
				} else if kind == opening && cause == "withheld" {
					m.Break()
				}
			})
			g.wantError([]int{1, 2}, party.ErrNoQuorum, why)
			time.Sleep(time.Minute) // neither time nor a probe clears it
			before := cheats.Load()
			if g.wantSigners(nil, 2, 3); cheats.Load() != before {
				t.Error("the cheater was asked again")
			}
			if n := g.Coordinator().Metric(fmt.Sprintf(`quorate_signer_faults_total{cause=%q,signer="signer-1"}`, cause)); n != 1 || !g.blamed() {
				t.Errorf("%s: counted %v times, or not in the audit log", cause, n)
			}
			// Helping to sign does.
			reform()
			g.wantSigners([]int{1, 2}, 1, 2)
			g.wantSigners(nil, 1, 2)
		})
	}
}

func TestRefusingSignerIsPassedOverForAWhile(t *testing.T) {
	withGroup(t, 2, 3, func(t *testing.T, g *rig) {
		const open, strict = `# contexts = ["", "firmware"]`, `contexts = ["firmware"]`
		g.Signer(1).EditPolicy(open, strict)
		g.wantSigners(nil, 2, 3)
		g.wantError([]int{1, 2}, party.ErrNoQuorum, "signer-1: the policy does not allow this context")
		g.Signer(1).EditPolicy(strict, open)
		g.wantSigners(nil, 2, 3)
		time.Sleep(time.Minute)
		g.wantSigners(nil, 1, 2)
	})
}

// A signer that answers pings and is only slow is waited for if it is needed.
func TestSlowSignerIsPassedOverOrAwaited(t *testing.T) {
	for _, slowAt := range []byte{0, round3} { // 0 is its decision
		withGroup(t, 2, 3, func(t *testing.T, g *rig) {
			var slowed atomic.Int64 // the latest call that was
			slowed.Store(-1)
			g.onReply(1, func(m *servicetest.Message) {
				// Only a call's first batch is slow, since luck decides how many follow.
				if _, kind := frameOf(m); kind == slowAt && slowed.Swap(int64(m.Call)) != int64(m.Call) {
					m.Wait(4 * time.Second)
				}
			})
			g.wantSigners(nil, 2, 3)
			g.wantSigners([]int{1, 2}, 1, 2)
		})
	}
}

func TestPartyThatCannotWriteItsAuditLogDoesNotSign(t *testing.T) {
	withGroup(t, 2, 3, func(t *testing.T, g *rig) {
		for _, p := range []*servicetest.Machine{g.Signer(1), g.Coordinator()} {
			g.wantSigners([]int{1, 2}, 1, 2)
			time.Sleep(5 * time.Second) // the party lets go of the file
			path, before := p.Home.Path(store.AuditFile), g.answered()
			must(t, os.Rename(path, path+".away"))
			must(t, os.Mkdir(path, 0o700))
			g.wantError([]int{1, 2}, nil, p.String()+": it cannot write its audit log")
			if g.answered() != before || g.problem(p) == "" {
				t.Errorf("%s: a round was answered, or it reports no problem", p)
			}
			if p != g.Coordinator() {
				g.wantSigners(nil, 2, 3)
			}
			must(t, os.Remove(path))
			must(t, os.Rename(path+".away", path))
		}
		g.wantSigners([]int{1, 2}, 1, 2)
	})
}

func TestMessagesOfAnySizeFailOver(t *testing.T) {
	withGroup(t, 2, 4, func(t *testing.T, g *rig) {
		message := make([]byte, feed.ReadSize+1)
		_, _ = rand.NewChaCha8([32]byte{}).Read(message)
		for _, size := range []int{0, 1, feed.ChunkSize, feed.ChunkSize + 1, feed.ReadSize} {
			if _, err := g.Client().TrySign(string(message[:size])); err != nil {
				t.Fatalf("%d bytes: %v", size, err)
			}
		}
		var broken, stalled atomic.Bool
		g.onRequest(1, func(m *servicetest.Message) {
			if m.Index == 3 { // the offer, and then chunks
				broken.Store(true)
				m.Break()
			}
		})
		g.onRequest(2, func(m *servicetest.Message) {
			if m.Index == 1 {
				stalled.Store(true)
				<-m.Done()
			}
		})
		if result := g.Client().MustSign(string(message)); !slices.Equal(result.Signers, []int{3, 4}) || !broken.Load() || !stalled.Load() {
			t.Errorf("signed by %v; broken %v, stalled %v", result.Signers, broken.Load(), stalled.Load())
		}
	})
}
