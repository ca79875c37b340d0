package asyncsvc_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	arith "github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/servicetest"
)

func TestSignsAtEverySize(t *testing.T) {
	order := rand.New(rand.NewPCG(5, 8))
	for _, c := range []struct {
		params             *arith.Params
		threshold, signers int
	}{{arith.MLDSA87, 2, 3}, {arith.MLDSA65, 16, 21}, {arith.MLDSA65, 32, 45}, {arith.MLDSA44, 128, 255}} {
		t.Run(fmt.Sprintf("%d-of-%d", c.threshold, c.signers), func(t *testing.T) {
			if c.signers > 21 && os.Getenv("QUORATE_LONG") != "1" {
				t.Skip("set QUORATE_LONG=1 for the large groups")
			}
			synctest.Test(t, func(t *testing.T) {
				o := plan(c.threshold, c.signers)
				o.Params = c.params
				g := startGroup(t, o)
				synctest.Wait() // for the run to start
				var computed atomic.Int64
				g.Tap(nil, nil, func(m *servicetest.Message) { computed.Add(int64(len(m.Frame))) })
				f := g.file("a release")
				signers := order.Perm(c.signers)[:c.threshold]
				for i := range signers {
					signers[i]++
				}

				f.approve(signers[1:]...)
				if state := f.stalled(); len(state.Progress.Approved) != c.threshold-1 || state.Signature != nil {
					t.Fatalf("with T − 1 approvals: %s", state.Progress)
				}
				if computed.Load() > 0 {
					t.Fatal("the servers computed on T − 1 approvals")
				}

				f.approve(signers[0])
				if got := f.signed().Signers; !slices.Equal(got, slices.Sorted(slices.Values(signers))) {
					t.Errorf("signed by %v, approved by %v", got, signers)
				}
				if computed.Load() == 0 {
					t.Error("the tap does not see the run")
				}
			})
		})
	}
}

// damagedApproval is from a signer that does not notice the damage to its share.
func (f filing) damagedApproval(signer int) *async.Envelope {
	f.t.Helper()
	secrets := *f.Dealt.Of(group.Signer(signer))
	secrets.Share = secrets.Share.Clone()
	secrets.Share.Secret.S1[0][0] = secrets.Share.Secret.S1[0][0].Add(1)
	lax := *f.manifest
	lax.Members = slices.Clone(lax.Members)
	lax.Members[signer-1] = secrets.Share.Member(lax.Key.Matrix, secrets.Identity.Public())
	call, err := f.papers().Verify(&lax)
	check(f.t, err)
	decision, err := call.Approve(&secrets)
	check(f.t, err)
	return &async.Envelope{Request: f.id, Decision: decision}
}

func TestDamagedAndShiftedShares(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 4)
		f := g.file("a release")
		check(t, f.deliver(f.damagedApproval(3)))
		f.approve(1)
		p := f.stalled().Progress
		if !slices.Equal(p.Approved, []int{1}) || !strings.Contains(p.String(), "signer-3 is set aside: "+async.ErrWrongShare.Error()) {
			t.Fatalf("after a damaged share: %s", p)
		}

		check(t, f.deliver(f.shiftedApproval(2)))
		p = f.stalled().Progress
		if p.FailedSets != 1 || !slices.Equal(p.LatestFailed[0], []int{1, 2}) || len(p.SetAside) != 1 {
			t.Fatalf("after a shifted share: %s", p)
		}
		g.restart(0)
		g.restart(1)
		if p := f.stalled().Progress; p.FailedSets != 1 || len(p.SetAside) != 1 {
			t.Fatalf("after a restart: %s", p)
		}

		f.approve(3) // from its backup
		if got := f.signed().Signers; !slices.Equal(got, []int{1, 3}) {
			t.Errorf("signed by %v", got)
		}
	})
}

// shiftedApproval is of a share moved along the kernel of [A | I], which keeps its t_i.
func (f filing) shiftedApproval(signer int) *async.Envelope {
	f.t.Helper()
	secrets := f.Dealt.Of(group.Signer(signer))
	d := f.manifest.Params().NewSecret()
	d.S1[0][0] = 1
	arith.Sub(d.S2, d.S2, f.manifest.Key.Image(d))
	secrets.Share.Secret.AddScaled(d, 1)
	call, err := f.papers().Verify(f.manifest)
	check(f.t, err)
	decision, err := call.Approve(secrets)
	check(f.t, err)
	return &async.Envelope{Request: f.id, Decision: decision}
}

func TestPolicyAndPersonMix(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := plan(2, 4)
		o.Pool = 4
		g := startGroup(t, o)
		const manual, auto = "auto_approve = false", "auto_approve = true"
		g.Signer(1).EditPolicy(manual, auto)
		g.Signer(2).EditPolicy(manual, auto)
		g.Signer(2).EditPolicy(`max_size = "unlimited"`, `max_size = "1 B"`)
		for i := 1; i <= 3; i++ {
			g.Signer(i).Start()
		}
		eventually(t, "the pool is warm", func() bool { return g.Server(1).Metric("quorate_async_pool_attempts") >= 4 })

		f := g.file("a release")
		eventually(t, "both policies have decided", func() bool {
			return len(f.state().Progress.Approved) > 0 && len(g.Signer(2).Audit()) > 0
		})
		if p := f.stalled().Progress; !slices.Equal(p.Approved, []int{1}) || len(p.Denied) > 0 {
			t.Fatalf("by policy alone: %s", p)
		}
		f.approve(4)
		f.signed()

		for p, want := range map[group.Party][]audit.Event{
			group.Signer(1): {audit.Allowed}, group.Signer(2): {audit.Refused}, group.Signer(3): nil,
			group.Signer(4): {audit.Allowed}, servers[0]: {audit.Allowed, audit.Done}, servers[1]: {audit.Allowed, audit.Done},
		} {
			if got := g.machine(p).Events(f.request.ID); !slices.Equal(got, want) {
				t.Errorf("the log of %s holds %v, want %v", p, got, want)
			}
		}
		refused(t, g.client.Cancel(t.Context(), f.id), request.ErrSigned)
	})
}

func TestWaitShowsProgressAndCancelsWhenInterrupted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 3, 5)
		message := request.Bytes(nil)
		r := g.request(request.Input{Message: message}, time.Hour)
		f := filing{g, r.Hash(), r, nil}
		ctx, interrupt := context.WithCancel(t.Context())
		stages, result := make(chan string, 100), make(chan error)
		go func() {
			_, err := g.client.Sign(ctx, r, message, asyncclient.Options{Progress: func(p party.Progress) { stages <- p.Stage }})
			result <- err
		}()
		await := func(want string) {
			for stage := range stages {
				if strings.Contains(stage, want) {
					return
				}
			}
		}
		await("0 of 3 approvals")
		f.approve(4)
		await("1 of 3 approvals (signer-4)")
		g.restart(0)
		g.restart(1)
		f.approve(2)
		await("2 of 3 approvals (signers 2, 4)")

		interrupt()
		if err := <-result; !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
		refused(t, f.state().Err(), request.ErrCancelled)
	})
}

func TestRevokedClientGetsNoSignature(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f := g.file("a release")
		g.Server(2).Revoke(g.Client())
		f.approve(1, 2)
		refused(t, f.ending().Err(), errors.New("server-2 refuses: the client is revoked"))
	})
}
