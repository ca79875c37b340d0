package release

import (
	"os"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
)

// Signer-2 is new, needed, and asks for a person. All other daemons are old.
func TestNoReleaseGetsPastAPerson(t *testing.T) {
	eachProfile(t, func(t *testing.T, old, today daemontest.Program, profile group.Profile) {
		if profile == group.ProfileAsync {
			t.Skip("a signer of async is never called")
		}
		g, person := newOldGroup(t, old, profile, 2, 2), group.Signer(2)
		edit(t, g.Home(person, "policy.toml"), "\n[sign]\n", "\n[sign]\napproval = \"person\"\n")
		for _, p := range g.Manifest.Parties() {
			g.StartWith(map[bool]daemontest.Program{true: today, false: old}[p == person], p)
		}
		file := daemontest.File(t, []byte("release 1.0"))
		refused := func(p daemontest.Program, why string) {
			t.Helper()
			out := p.Run(t, "sign", "--home", g.client, "--timeout", patience, file)
			if _, err := os.Stat(file + ".sig"); err == nil || out.Status != 1 || !strings.Contains(out.Stderr, why) {
				t.Fatalf("got %+v, want %q and no signature", out, why)
			}
		}
		refused(old, "it waits for its operator's approval")
		if profile == group.ProfileCoordinator {
			refused(today, "upgrade it")
			g.Daemon(group.Coordinator).Stop()
			g.StartWith(today, group.Coordinator)
			refused(old, "it waits for its operator's approval")
		}

		// With a new client, the old signer-1 signs beside the person.
		id := strings.TrimSpace(today.MustRun(t, "sign", "--home", g.client, "--no-wait", file))
		daemontest.Eventually(t, func() error {
			_, err := os.Stat(g.Home(person, "inbox", "open", id))
			return err
		})
		today.MustRun(t, "approve", "--home", g.Home(person), "--yes", id)
		today.MustRun(t, "request", "fetch", "--home", g.client, "--wait", "--out", file+".sig", id)
		g.verify(file)
		g.stop()
	})
}
