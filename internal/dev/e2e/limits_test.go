//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/transport"
)

func TestAHomeHasOneDaemon(t *testing.T) {
	g := keygen(t, 2, 2).Start(signer(1))
	elsewhere := fmt.Sprint("127.0.0.1:", daemontest.FreePorts(t, 1))
	second := daemontest.Current(t).Background(t, "serve", "--home", g.Home(signer(1)), "--listen", elsewhere)
	second.AwaitLog("a daemon already serves")
	g.Daemon(signer(1)).Kill()
	g.Start(signer(1))
}

func TestReadinessReturnsOnceTheDiskHasRoom(t *testing.T) {
	g := keygen(t, 2, 2).Start()
	d := g.Daemon(signer(1))
	await := func(want int) {
		daemontest.Eventually(t, func() error {
			if code, text := d.Get("/readyz"); code != want {
				return fmt.Errorf("/readyz gives %d %s", code, text)
			}
			return nil
		})
	}
	await(200)
	must(t, unix.Prlimit(d.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Max: unix.RLIM_INFINITY}, nil))
	if out := daemontest.Run(t, "sign", "--home", g.Home(group.Client), "--timeout", "2s", daemontest.File(t, nil)); out.Status == 0 {
		t.Fatal("it signed without a log")
	}
	await(503)
	must(t, unix.Prlimit(d.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY}, nil))
	await(200)
}

func TestACrashedDaemonEndsByASignal(t *testing.T) {
	d := keygen(t, 2, 2).Start(signer(1)).Daemon(signer(1))
	d.Signal(syscall.SIGQUIT) // which the runtime treats as it does a fatal error
	// Only on its way to SIGABRT does the runtime dump its other threads.
	d.AwaitLog("\n-----\n")
}

// limited returns the program under a limit on its memory.
func limited(t *testing.T, bytes int) daemontest.Program {
	path := filepath.Join(t.TempDir(), "quorate")
	must(t, os.WriteFile(path, fmt.Appendf(nil, "#!/bin/sh\nulimit -d %d\nexec %q \"$@\"\n", bytes>>10, daemontest.Binary(t)), 0o700))
	return daemontest.Program(path)
}

func TestThePoolIsSizedFromTheMemoryLimit(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileMPC, 2, 2).StartWith(limited(t, 600<<20), signer(1))
	wantText(t, daemontest.Run(t, "status", "--home", g.Home(group.Client), "--json").Stdout, " of 322 MiB")
}

func TestMembersCannotFillTheMemoryOfManyKeys(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileMPC, 2, 5)
	d := daemontest.Program(daemontest.Binary(t)).Background(t, "serve", "--home", g.Home(signer(1)), "--home", t.TempDir(), "--memory", "64MiB")
	d.AwaitLog("msg=serving")
	frame := make([]byte, 4<<20)
	for caller := 2; caller <= 5; caller++ {
		dialer := transport.TCP{}.Dialer(g.Identity(signer(caller)), g.Manifest.Hash())
		t.Cleanup(dialer.Close)
		for i := range byte(64) {
			if link, err := dialer.Join(t.Context(), transport.Target{Address: g.Address(signer(1))}, digest.Digest{i}); err == nil {
				_ = link.Send(t.Context(), frame) // fails once the daemon has hung up
			}
		}
	}
	d.AwaitLog("memory is short")
	d.Stop()
}

func TestDaemonsLiveAndSignUnderAMemoryLimit(t *testing.T) {
	if os.Getenv("QUORATE_LONG") == "" {
		t.Skip("it fills real pools; set QUORATE_LONG=1")
	}
	const limit = 600_000_000
	g := daemontest.Keygen(t, group.ProfileMPC, 2, 3, "--params", "ML-DSA-65")
	g.StartWith(limited(t, limit))
	for range 2 {
		time.Sleep(30 * time.Second)
		daemontest.MustRun(t, "sign", "--home", g.Home(group.Client), daemontest.File(t, nil))
	}
	for i := 1; i <= 3; i++ {
		_, peak := g.Daemon(signer(i)).Memory()
		if t.Logf("signer-%d peaked at %d MB", i, peak/1e6); peak > limit {
			t.Error("which is over the limit")
		}
	}
}
