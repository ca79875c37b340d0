package release

import (
	"crypto/mldsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/release/releasetest"
	"github.com/quorate/quorate/internal/key/group"
)

// patience is the deadline that commands are given. It ends a hang, and is no measure of speed.
const patience = "10m"

func eachProfile(t *testing.T, test func(t *testing.T, old, today daemontest.Program, profile group.Profile)) {
	releasetest.Each(t, func(t *testing.T, old releasetest.Release) {
		for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync} {
			t.Run(string(profile), func(t *testing.T) { test(t, old.Program, daemontest.Current(t), profile) })
		}
	})
}

// An oldGroup is one that a release has made. Only commands write to its homes.
type oldGroup struct {
	*daemontest.Group
	t      *testing.T
	client string
	key    *mldsa.PublicKey
}

// newOldGroup makes a group that does no work ahead, and whose signers approve by policy.
func newOldGroup(t *testing.T, old daemontest.Program, profile group.Profile, threshold, signers int) *oldGroup {
	g := &oldGroup{Group: old.Keygen(t, profile, threshold, signers, "--params", "ML-DSA-44"), t: t}
	g.client = g.Home(group.Client)
	key, err := x509.ParsePKIXPublicKey(readPEM(t, filepath.Join(g.Dir, "public.pem")))
	must(t, err)
	g.key = key.(*mldsa.PublicKey)
	for _, p := range g.Manifest.Parties() {
		edit(t, g.Home(p, "config.toml"), "# attempts = ", "attempts = 0 # ")
		if profile == group.ProfileAsync && p.Role == group.RoleSigner {
			edit(t, g.Home(p, "policy.toml"), "auto_approve = false", "auto_approve = true")
		}
	}
	return g
}

func edit(t *testing.T, path, from, to string) {
	t.Helper()
	before, after, ok := strings.Cut(readFile(t, path), from)
	if !ok {
		t.Fatalf("%s does not hold %q", path, from)
	}
	must(t, os.WriteFile(path, []byte(before+to+after), 0o600))
}

func readPEM(t *testing.T, path string) []byte {
	t.Helper()
	block, _ := pem.Decode([]byte(readFile(t, path)))
	if block == nil {
		t.Fatalf("%s is not PEM", path)
	}
	return block.Bytes
}

// awaitEpoch waits until the daemons of parties, or of all, are in epoch and the group can sign.
func (g *oldGroup) awaitEpoch(p daemontest.Program, epoch float64, parties ...group.Party) {
	g.t.Helper()
	if parties == nil {
		parties = g.Manifest.Parties()
	}
	for _, party := range parties {
		daemontest.Eventually(g.t, func() error {
			if now := g.Daemon(party).Metric("quorate_epoch"); now != epoch {
				return fmt.Errorf("%s is in epoch %v, not %v", party, now, epoch)
			}
			return nil
		})
	}
	// A member asks, so that the client has yet to catch up.
	p.MustRun(g.t, "status", "--home", g.Home(parties[len(parties)-1]), "--wait", patience)
}

func (g *oldGroup) stop() {
	g.t.Helper()
	for _, p := range g.Manifest.Parties() {
		if d := g.Daemon(p); d != nil {
			d.Stop()
		}
	}
}

// sign has the daemons sign for the client p.
func (g *oldGroup) sign(p daemontest.Program) {
	g.t.Helper()
	file := daemontest.File(g.t, []byte("signed for "+p))
	p.MustRun(g.t, "sign", "--home", g.client, "--timeout", patience, file)
	g.verify(file)
}

// verify checks FILE.sig with the standard library, under the group's first public key.
func (g *oldGroup) verify(file string) {
	g.t.Helper()
	must(g.t, mldsa.Verify(g.key, []byte(readFile(g.t, file)), []byte(readFile(g.t, file+".sig")), nil))
}
