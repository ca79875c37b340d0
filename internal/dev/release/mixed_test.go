package release

import (
	"os"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
)

// Every party of a 2-of-2 group is needed, so each signature and refresh crosses
// versions. The second client also catches up across the refresh.
func TestOldAndNewWorkTogether(t *testing.T) {
	eachProfile(t, func(t *testing.T, old, today daemontest.Program, profile group.Profile) {
		mix := func(first, second daemontest.Program) func(*testing.T) {
			return func(t *testing.T) {
				g := newOldGroup(t, old, profile, 2, 2)
				// first runs signer-1, and the coordinator or server-1.
				for i, p := range g.Manifest.Parties() {
					g.StartWith([]daemontest.Program{first, second}[i%2], p)
				}
				g.awaitEpoch(second, 1)
				if profile == group.ProfileCoordinator || os.Getenv("QUORATE_LONG") != "" {
					g.sign(first) // which takes seconds in the other profiles
				}
				second.MustRun(t, "refresh", "--home", g.Home(group.Signer(1)), "--timeout", patience)
				g.awaitEpoch(first, 2)
				g.sign(second)
				g.stop()
			}
		}
		t.Run("old first", mix(old, today))
		t.Run("new first", mix(today, old))
	})
}
