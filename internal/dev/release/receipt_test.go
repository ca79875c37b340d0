package release

import (
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
)

// Signer-2 is new, and all other daemons are old.
func TestAReleasedSignerGivesNoStatement(t *testing.T) {
	eachProfile(t, func(t *testing.T, old, today daemontest.Program, profile group.Profile) {
		if profile != group.ProfileCoordinator {
			t.Skip("the call is the same in every profile")
		}
		g := newOldGroup(t, old, profile, 2, 2)
		for _, p := range g.Manifest.Parties() {
			g.StartWith(map[bool]daemontest.Program{true: today, false: old}[p == group.Signer(2)], p)
		}
		file := daemontest.File(t, []byte("release 1.0"))
		out := today.Run(t, "sign", "--home", g.client, "--timeout", patience, "--receipt", file)
		if out.Status != 0 || !strings.Contains(out.Stderr, "no statement of signer-1: it runs a release of quorate that gives no statements") {
			t.Fatalf("got %+v", out)
		}
		g.verify(file)
		out = today.Run(t, "verify", "--pub", g.Home(group.Signer(2), "epochs", "1", "group.json"), "--receipts", file)
		if out.Status != 1 || !strings.Contains(out.Stderr, "incomplete") || !strings.Contains(out.Stdout, "signer-2 admitted") || !strings.Contains(out.Stdout, "signer-1 gave no statement") {
			t.Fatalf("got %+v", out)
		}
		g.stop()
	})
}
