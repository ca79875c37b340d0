package asyncsvc_test

import (
	"errors"
	"io"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/admin/inspect"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/service/asyncsvc"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

func TestARunThatHeldAKeyIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		time.Sleep(time.Second) // for the first run to start
		recorded := g.Record(g.Server(1), g.Server(2))
		wantRuns := func(want int) {
			t.Helper()
			synctest.Wait()
			runs := 0
			for _, m := range recorded() {
				if _, ok := m.Body.(*asyncpb.StartRunRequest); ok {
					runs++
				}
			}
			if runs != want {
				t.Fatalf("%d new runs, want %d", runs, want)
			}
		}
		const series = `quorate_async_runs_lost_total{cause="no_answer"}`
		lost := []float64{g.Server(1).Metric(series), g.Server(2).Metric(series)}
		first, second := g.file("one"), g.file("two")
		time.Sleep(5 * time.Second)
		for _, f := range []filing{first, second} {
			f.approve(1, 2)
			f.signed()
		}
		wantRuns(0)
		time.Sleep(time.Second)
		wantRuns(1)
		time.Sleep(time.Minute)
		wantRuns(1)
		for i := 1; i <= 2; i++ {
			m := g.Server(i)
			if problem := m.Node().Problem(t.Context()); problem != "" || m.Metric(series) != lost[i-1] {
				t.Errorf("%s takes it for a loss: %s", m, problem)
			}
		}
	})
}

func TestCheatingServerCannotKeepARunThatHeldAKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 3, 5)
		f := g.file("approved")
		c := g.cheat()
		set, _ := c.approved(f, 1, 2, 3)
		job := c.job(f, set)
		_, err := c.run.Sign(t.Context(), job)
		check(t, err)
		time.Sleep(1500 * time.Millisecond)
		c.declined(job, f.id, set, nil) // which earns it no more time
		time.Sleep(time.Second)
		if _, err := c.run.Sign(t.Context(), job); errors.Is(err, mpcsign.ErrDeclined) || c.run.Err() == nil {
			t.Errorf("the run goes on: %v", err)
		}
		time.Sleep(time.Minute)
		if g.Server(2).Node().Problem(t.Context()) == "" {
			t.Error("the honest server is ready without a run")
		}
	})
}

func TestErrorsNameTheServer(t *testing.T) {
	for _, err := range []error{&link.PeerError{Peer: 1, Err: io.EOF}, abort.New(abort.Malformed, 1), &mpcsign.DeclinedError{Party: 1}} {
		if text := asyncsvc.Named(err).Error(); !strings.HasPrefix(text, "server-2 ") {
			t.Error(text)
		}
	}
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		time.Sleep(time.Second) // for the run to start
		g.stop(0)
		synctest.Wait()
		refused(t, errors.New(g.Server(2).Node().Problem(t.Context())), errors.New("server-1 is silent"))
	})
}

func TestADamagedOneTimeKeyIsTheServersToMend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		f, home := g.file("a release"), g.Server(1).Home
		g.stop(0)
		_, err := inspect.Check(t.Context(), home.Dir(), inspect.CheckOptions{})
		check(t, err)
		path := home.Path("sealed/one-time-" + f.id.String() + ".age")
		sealed, err := os.ReadFile(path)
		check(t, err)
		sealed[len(sealed)-1] ^= 1
		check(t, os.WriteFile(path, sealed, 0o600))
		if _, err := inspect.Check(t.Context(), home.Dir(), inspect.CheckOptions{}); !errors.Is(err, store.ErrDamaged) {
			t.Errorf("check gives %v", err)
		}
		g.start(0)
		err = f.ending().Err()
		refused(t, err, errors.New("server-1 cannot restore it, since its own files of the request are damaged; file it again"))
		if strings.Contains(err.Error(), home.Dir()) || strings.Contains(err.Error(), "backup") {
			t.Errorf("the client is told: %v", err)
		}
	})
}

func TestCheatingServerAnswersWithAnotherRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		asked, other := g.file("harmless"), g.file("harmful")
		reply, err := g.direct(g.Client().Machine, 0).Get(t.Context(), &asyncpb.GetRequest{Id: other.id[:]})
		check(t, err)
		g.Tap(g.Server(1), g.Client().Machine, func(m *servicetest.Message) {
			if own, ok := m.Body.(*asyncpb.GetResponse); ok {
				own.Papers, own.Standing = reply.GetPapers(), &asyncpb.Standing{Approved: []uint32{1}}
			}
		})
		if papers, _, err := g.client.Papers(t.Context(), asked.id, false); err != nil || papers.Request.Hash() != asked.id {
			t.Errorf("it was given another request, or %v", err)
		}
	})
}

func TestASignerApprovesByPolicyOnlyTheClientsSoMarked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGroup(t, 2, 3)
		g.Signer(1).EditPolicy("auto_approve = false", "auto_approve = true")
		other, job := g.AddClient("other"), request.Input{Message: request.Bytes(nil)}
		fingerprint := `"` + other.Session().Identity.Public().Fingerprint().String() + `"`
		g.Signer(1).EditPolicy(fingerprint, fingerprint+"\nauto_approve = false")
		r, err := request.New(t.Context(), g.manifest, other.Session().Identity, job, time.Hour)
		check(t, err)
		check(t, clientOf(other).File(t.Context(), r, job.Message))
		marked := g.file("a release")
		g.Signer(1).Start()
		time.Sleep(patience)
		state, err := clientOf(other).State(t.Context(), r.Hash())
		check(t, err)
		if len(state.Progress.Approved) != 0 || len(marked.state().Progress.Approved) != 1 {
			t.Errorf("the unmarked client has %s, and the marked one %s", state.Progress, marked.state().Progress)
		}
	})
}
