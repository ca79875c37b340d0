//go:build linux

package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
)

// Packages coordsvc and mpcsvc test failing over in full, on a fake clock. Here
// are the cases that need a process, a signal or a socket.

func TestKilledPausedAndCutOffSignersAreNamedAndComeBack(t *testing.T) {
	g := keygen(t, 3, 5)
	link := g.Relay(signer(3), 0)
	c := g.Start().Client()
	mustSign(t, c)

	g.Daemon(signer(1)).Kill()
	g.Daemon(signer(2)).Pause()
	wantSigners(t, mustSign(t, c), 3, 4, 5)
	link.Cut(true)
	_, err := sign(t.Context(), c, nil)
	wantError(t, err, party.ErrNoQuorum, "needs 3 signers", "signer-1: ", "connection refused", "signer-2", "signer-3")

	out := daemontest.Run(t, "status", "--home", g.Home(group.Client), "--json")
	var status client.Status
	must(t, json.Unmarshal([]byte(out.Stdout), &status))
	if out.Status != 1 || status.CanSign || status.Parties[0].Up || !status.Parties[3].Up {
		t.Fatalf("exit status %d:\n%s", out.Status, out.Stdout)
	}
	wantText(t, status.Problem, "missing: signer-1, signer-2, signer-3")
	if code, text := g.Daemon(coordinator).Get("/readyz"); code != 503 {
		t.Fatalf("/readyz gives %d %s", code, text)
	}

	g.Start(signer(1))
	g.Daemon(signer(2)).Resume()
	link.Cut(false)
	wantText(t, daemontest.MustRun(t, "status", "--home", g.Home(group.Client), "--wait", "1m"), "the group can sign")
	mustSign(t, c, 1, 2, 3)
}

func TestCheaterThatHangsUpStaysAvoided(t *testing.T) {
	g := keygen(t, 2, 3)
	newTap(t, g, 1).onReply(func(_ context.Context, m *coordpb.ContributeResponse) error {
		switch kindOf(m.GetFrame()) {
		case round3:
			m.GetFrame()[2] ^= 1
		case opening:
			return errors.New("gone")
		}
		return nil
	})
	_, err := sign(t.Context(), g.Start().Client(), nil, 1, 2)
	wantError(t, err, party.ErrNoQuorum, "signer-1")
	g.Daemon(coordinator).AwaitLog("signer=signer-1 cause=withheld")
	// The signer answers the probe that status prompts.
	wantText(t, daemontest.MustRun(t, "status", "--home", g.Home(coordinator), "--wait", "1m"), "the coordinator avoids it")
}

func TestMPCDaemonsGetOverAKill(t *testing.T) {
	t.Parallel()
	g := daemontest.Keygen(t, group.ProfileMPC, 2, 2)
	for _, p := range g.Manifest.Parties() {
		g.Edit(p, store.ConfigFile, "# attempts = 32", "attempts = 1")
	}
	c := g.Start().Client()
	mustSign(t, c)
	wantText(t, daemontest.MustRun(t, "status", "--home", g.Home(group.Client), "--wait", "1m"), "signers 1,2", "attempts ready", "preprocessing", "online", "AND gates")
	g.Daemon(signer(2)).Kill()
	g.Start(signer(2))
	mustSign(t, c)
}
