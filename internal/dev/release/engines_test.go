package release

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/release/releasetest"
	"github.com/quorate/quorate/internal/key/group"
)

// A 2-of-3 group is upgraded one signer at a time. The pairwise engine signs until
// the last is done, and then the majority engine, all for a released client.
func TestTheMajorityEngineWaitsForTheLastUpgrade(t *testing.T) {
	releasetest.Each(t, func(t *testing.T, old releasetest.Release) {
		orders := [][]int{{1, 2, 3}}
		if os.Getenv("QUORATE_LONG") == "1" {
			orders = append(orders, []int{3, 2, 1}, []int{2, 1, 3})
		}
		for _, order := range orders {
			g := newOldGroup(t, old.Program, group.ProfileMPC, 2, 3)
			g.StartWith(old.Program)
			upgrade := func(i int) {
				g.Daemon(group.Signer(i)).Stop()
				g.Start(group.Signer(i))
			}
			host := func() *daemontest.Daemon { return g.Daemon(group.Signer(1)) }
			upgrade(order[0])
			if len(orders) > 1 {
				g.sign(old.Program)
			}
			upgrade(order[1])
			g.sign(old.Program)
			if n := host().Metric(`quorate_mpc_engine_signatures_total{engine="majority"}`); n != 0 {
				t.Errorf("the majority engine has made %v signatures with a released peer", n)
			}
			if order[2] != 1 {
				says(t, old.Program, "a version without the majority engine", "status", "--home", g.client)
			}

			upgrade(order[2])
			if len(orders) == 1 {
				upgrade(1) // or else the host takes its peer for old for another minute
			}
			// The host may find a peer slow at first.
			daemontest.Eventually(t, func() error {
				if g.sign(old.Program); host().Metric(`quorate_mpc_engine_signatures_total{engine="majority"}`) == 0 {
					return fmt.Errorf("after the upgrades %v, the pairwise engine still signs", order)
				}
				return nil
			})
			says(t, old.Program, "majority, among signers 1,2,3", "status", "--home", g.client)
			g.stop()
		}
	})
}

func says(t *testing.T, p daemontest.Program, text string, args ...string) {
	t.Helper()
	if out := p.MustRun(t, args...); !strings.Contains(out, text) {
		t.Errorf("%q does not say %q:\n%s", args, text, out)
	}
}
