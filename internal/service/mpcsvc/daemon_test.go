//go:build linux

package mpcsvc_test

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/party"
)

func TestMain(m *testing.M) { daemontest.Main(m) }

const (
	poolSize     = "quorate_mpc_pool_attempts"
	prepared     = `quorate_mpc_attempts_total{phase="preprocessing"}`
	used         = `quorate_mpc_attempts_total{phase="online"}`
	failedChecks = `quorate_mpc_runs_ended_total{cause="failed_check"}`
)

func keygenWithPool(t *testing.T, threshold, signers, attempts int) *daemontest.Group {
	t.Helper()
	g := daemontest.Keygen(t, group.ProfileMPC, threshold, signers)
	for _, p := range g.Manifest.Parties() {
		g.Edit(p, "config.toml", "# attempts = 32", fmt.Sprint("attempts = ", attempts))
	}
	return g
}

func awaitPool(t *testing.T, d *daemontest.Daemon, attempts float64) {
	t.Helper()
	daemontest.Eventually(t, func() error {
		if got := d.Metric(poolSize); got < attempts {
			return fmt.Errorf("%v attempts are ready", got)
		}
		return nil
	})
}

func TestDaemonsKeepAPoolAndGetOverARestart(t *testing.T) {
	const attempts = 4
	g := keygenWithPool(t, 2, 3, attempts).Start()
	c, leader := g.Client(), g.Daemon(signer(1))
	awaitPool(t, leader, attempts)
	awaitPool(t, g.Daemon(signer(2)), attempts)
	if idle := g.Daemon(signer(3)); leader.Metric(used) != 0 || idle.Metric(prepared) != 0 {
		t.Error("work was done that nobody needs")
	}

	result := wantSigners(t, c, []byte("release 1.0"), client.Options{}, 1, 2)
	for i, want := range [][]audit.Event{{audit.Allowed, audit.Done}, {audit.Allowed, audit.Done}, nil} {
		daemontest.Eventually(t, func() error {
			var got []audit.Event
			for _, e := range g.Audit(signer(i + 1)) {
				if e.Request == result.Request.ID.String() {
					got = append(got, e.Event)
				}
			}
			if !slices.Equal(got, want) {
				return fmt.Errorf("signer %d logged %v, want %v", i+1, got, want)
			}
			return nil
		})
	}
	awaitPool(t, leader, attempts)
	for _, name := range []string{"seconds", "and_gates", "sent_bytes", "flights", "attempts"} {
		series := "quorate_mpc_" + name + `_total{phase="%s"}`
		if online := leader.Metric(fmt.Sprintf(series, "online")); online <= 0 || online >= leader.Metric(fmt.Sprintf(series, "preprocessing")) && name != "seconds" {
			t.Errorf("%s: %v online, which should be a part of what was prepared", name, online)
		}
	}
	status := daemontest.MustRun(t, "status", "--home", g.Home(group.Client))
	for _, text := range []string{"signers 1,2", "attempts ready", "preprocessing", "online", "AND gates"} {
		if !strings.Contains(status, text) {
			t.Errorf("%q is not in:\n%s", text, status)
		}
	}

	// A restart loses the pool and the keys. Signing goes on meanwhile, and the
	// preferred set comes back unaided.
	g.Daemon(signer(2)).Kill()
	wantSigners(t, c, nil, client.Options{}, 1, 3)
	awaitPool(t, g.Start(signer(2)).Daemon(signer(2)), attempts)
	wantSigners(t, c, nil, client.Options{}, 1, 2)
	if n := leader.Metric(failedChecks); n != 0 {
		t.Errorf("%v lost connections were taken for failed checks", n)
	}
}

func TestSignerThatIsLostOrStallsIsLeftOut(t *testing.T) {
	g := keygenWithPool(t, 2, 4, 0).Start()
	c := g.Client()
	g.Daemon(signer(2)).Pause()
	// Signer 3 dies in the middle of its run, which is when progress first shows.
	result := wantSigners(t, c, nil, client.Options{Progress: killOnce(g.Daemon(signer(3)), "1,3")}, 1, 4)
	if events := g.Audit(signer(1)); events[0].Request != result.Request.ID.String() {
		t.Errorf("the host logged %+v", events)
	}
	// With the first signer gone too, the client asks another.
	g.Daemon(signer(1)).Kill()
	g.Daemon(signer(2)).Resume()
	wantSigners(t, c, nil, client.Options{}, 2, 4)
}

func BenchmarkFiveOfSevenMemory(b *testing.B) {
	g, file := daemontest.Keygen(b, group.ProfileMPC, 5, 7), daemontest.File(b, []byte("five"))
	var peak int64
	for b.Loop() {
		cmd := exec.CommandContext(b.Context(), daemontest.Binary(b), "sign", "--dir", g.Dir, file)
		if out, err := cmd.CombinedOutput(); err != nil {
			b.Fatalf("%v: %s", err, out)
		}
		daemontest.MustRun(b, "verify", "--pub", g.Dir+"/public.pem", file)
		usage, _ := cmd.ProcessState.SysUsage().(*syscall.Rusage)
		peak = max(peak, usage.Maxrss<<10)
	}
	b.ReportMetric(float64(peak)/1e6, "MB-peak")
}

// killOnce kills d when progress first names that set.
func killOnce(d *daemontest.Daemon, signers string) func(party.Progress) {
	kill := sync.OnceFunc(d.Kill)
	return func(p party.Progress) {
		if strings.Contains(p.Stage, signers) {
			kill()
		}
	}
}

// Over slow links a refill takes seconds. A request that comes meanwhile is
// answered by the spare run, before that refill has finished.
func TestSpareRunSignsDuringARefill(t *testing.T) {
	if os.Getenv("QUORATE_LONG") != "1" {
		t.Skip("set QUORATE_LONG=1 to run it")
	}
	const attempts = 16
	g := keygenWithPool(t, 2, 2, attempts)
	g.Relay(signer(2), 10*time.Millisecond)
	c, leader := g.Start().Client(), g.Daemon(signer(1))
	awaitPool(t, leader, 2*attempts)
	full := leader.Metric(prepared)
	for range 2 {
		wantSigners(t, c, nil, client.Options{}, 1, 2)
		// One signature in thirty needs more attempts than a pool holds.
		if leader.Metric(prepared) != full && leader.Metric(used) <= attempts {
			t.Error("the request has waited for a refill")
		}
		time.Sleep(600 * time.Millisecond) // for the refill to begin
	}
}
