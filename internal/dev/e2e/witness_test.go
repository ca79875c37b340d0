//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
)

func TestAuditVerifyCatchesARemovedLog(t *testing.T) {
	t.Parallel()
	g := daemontest.Keygen(t, group.ProfileCoordinator, 2, 2).Start()
	cheat, other := g.Home(group.Signer(1)), g.Home(group.Signer(2))
	daemontest.MustRun(t, "name", "--home", cheat, "Mallory")
	daemontest.MustRun(t, "sign", "--home", g.Home(group.Client), daemontest.File(t, []byte("to be hidden")))
	verify := func(status int, want string, args ...string) error {
		out := daemontest.Run(t, append([]string{"audit", "verify"}, args...)...)
		if out.Status != status || !strings.Contains(out.Stdout+out.Stderr, want) {
			return fmt.Errorf("%v: got %+v, want %q", args, out, want)
		}
		return nil
	}
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	daemontest.Eventually(t, func() error {
		return verify(0, "witnessed up to entry 2", "--home", cheat, "--witness", other, "--member", "signer-1")
	})

	g.Daemon(group.Signer(1)).Stop()
	log, archive := filepath.Join(cheat, "audit.db"), filepath.Join(t.TempDir(), "old.db")
	must(os.Rename(log, archive))
	const cut = "it ends at entry 0, but once reached entry"
	must(verify(1, cut, "--dir", filepath.Dir(cheat)))
	must(os.RemoveAll(filepath.Join(cheat, "heads")))
	g.Start(group.Signer(1))
	must(verify(1, `signer-1 "Mallory" signed`, "--home", cheat, "--ask"))
	must(verify(1, cut, "--file", log, "--witness", other, "--member", "signer-1"))
	must(verify(0, "intact, 0 entries", "--home", cheat, "--ask", "--archive", archive))
	must(verify(0, "intact", "--home", other, "--ask"))
}
