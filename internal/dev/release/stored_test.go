package release

import (
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/release/releasetest"
	"github.com/quorate/quorate/internal/key/group"
)

// stored is what p finds in the homes, the audit logs and the CA's record.
func (g *oldGroup) stored(p daemontest.Program) facts {
	f := facts{}
	ask := func(party group.Party, command string) {
		out := p.MustRun(g.t, append(strings.Fields(command), g.Home(party), "--json")...)
		f.addJSON(g.t, party.String()+" "+command, out)
	}
	for _, party := range g.Manifest.Parties() {
		for _, command := range []string{"inspect", "check --home", "client list --home", "audit list --home", "audit verify --home"} {
			ask(party, command)
		}
	}
	ask(group.Client, "inspect")
	ask(group.Client, "ca list --home")
	return f
}

func requireRefusal(t *testing.T, out daemontest.Output, reason string) {
	t.Helper()
	if out.Status == 0 || !strings.Contains(out.Stdout+out.Stderr, reason) {
		t.Errorf("want a refusal for %q, got %+v", reason, out)
	}
}

// A release runs a CA. Then every party upgrades, and the CA goes on.
func TestUpgradeKeepsWhatWasStored(t *testing.T) {
	eachProfile(t, func(t *testing.T, old, today daemontest.Program, profile group.Profile) {
		g := newOldGroup(t, old, profile, 2, 2)
		dir := t.TempDir()
		root, list, asleep := filepath.Join(dir, "root.pem"), filepath.Join(dir, "root.crl"), filepath.Join(dir, "asleep")
		locked := g.Home(group.Signer(2))
		const revoked = 0x0badc0de

		must(t, os.CopyFS(asleep, os.DirFS(g.client)))
		old.MustRun(t, "refresh", "--dir", g.Dir)
		passphrase := daemontest.File(t, []byte("correct horse\n"))
		old.MustRun(t, "passphrase", "--home", locked, "--new-passphrase-file", passphrase)
		t.Setenv("QUORATE_PASSPHRASE_FILE", passphrase)

		g.StartWith(old)
		g.awaitEpoch(old, 2)
		old.MustRun(t, "ca", "init", "--home", g.client, "--subject", "CN=Root", "--out", root, "--timeout", patience)
		old.MustRun(t, "ca", "revoke", "--home", g.client, "--serial", "0badc0de", "--unrecorded", "--reason", "key-compromise")
		crl := func(p daemontest.Program, number int64) x509.RevocationListEntry {
			p.MustRun(t, "ca", "crl", "--home", g.client, "--ca", root, "--out", list, "--timeout", patience)
			issuer, err := x509.ParseCertificate(readPEM(t, root))
			must(t, err)
			crl, err := x509.ParseRevocationList(readPEM(t, list))
			must(t, err)
			must(t, crl.CheckSignatureFrom(issuer))
			entries := crl.RevokedCertificateEntries
			if crl.Number.Int64() != number || len(entries) != 1 || entries[0].SerialNumber.Int64() != revoked {
				t.Fatalf("want CRL %d with one serial, got CRL %d with %v", number, crl.Number, entries)
			}
			return entries[0]
		}
		revocation := crl(old, 1)
		monitors := g.monitors()
		g.stop()

		before := g.stored(old)
		requireKept(t, before, g.stored(today), "signer-2 inspect: 0.group.epoch = 2", `signer-2 audit list --home: 0.operation = "refresh"`)
		wrong := daemontest.File(t, []byte("wrong horse\n"))
		requireRefusal(t, today.Run(t, "check", "--home", locked, "--passphrase-file", wrong), "passphrase")
		heads := map[group.Party]string{}
		for _, p := range g.Manifest.Parties() {
			words := strings.Fields(old.MustRun(t, "audit", "verify", "--home", g.Home(p)))
			heads[p] = words[len(words)-1]
		}

		g.StartWith(today)
		g.awaitEpoch(today, 2)
		if again := crl(today, 2); string(again.Raw) != string(revocation.Raw) {
			t.Errorf("the revocation was %+v, and is %+v", revocation, again)
		}
		daemontest.Eventually(t, func() error { return monitors.lostIn(g.monitors()) })

		// The next epoch follows the release's, whose certificate still convinces a client.
		today.MustRun(t, "refresh", "--home", g.Home(group.Signer(1)), "--timeout", patience)
		g.awaitEpoch(today, 3)
		today.MustRun(t, "catch-up", "--home", asleep)
		if f := (facts{}).addJSON(t, "", today.MustRun(t, "inspect", "--json", asleep)); !f[": 0.group.epoch = 3"] {
			t.Errorf("the client that slept has not caught up: %v", f)
		}
		g.stop()
		for p, head := range heads {
			today.MustRun(t, "audit", "verify", "--home", g.Home(p), "--head", head)
		}

		// The control: another party's log does not pass for the release's.
		must(t, os.Rename(g.Home(group.Signer(1), "audit.db"), g.Home(group.Signer(2), "audit.db")))
		requireRefusal(t, today.Run(t, "audit", "verify", "--home", locked, "--head", heads[group.Signer(2)]), "head")
	})
}

// A reshare that a release has proposed is agreed and held after the upgrade.
func TestUpgradeKeepsOpenProposal(t *testing.T) {
	eachProfile(t, func(t *testing.T, old, today daemontest.Program, profile group.Profile) {
		g := newOldGroup(t, old, profile, 2, 3)
		proposer, other := g.Home(group.Signer(1)), g.Home(group.Signer(2))
		proposal := filepath.Join(t.TempDir(), "change.proposal")

		g.StartWith(old)
		g.awaitEpoch(old, 1)
		waiting := old.Background(t, "reshare", "--home", proposer, "--remove", "3", "--out", proposal)
		var fingerprint string
		daemontest.Eventually(t, func() error {
			out := old.Run(t, "consent", "--home", other)
			_, rest, _ := strings.Cut(out.Stdout, "Fingerprint")
			if _, err := fmt.Sscan(rest, &fingerprint); err != nil {
				return fmt.Errorf("signer-2 has no proposal: %+v", out)
			}
			_, err := os.Stat(proposal)
			return err
		})
		waiting.Kill()
		g.stop()

		g.StartWith(today)
		g.awaitEpoch(today, 1)
		if shown := today.MustRun(t, "consent", "--home", other); !strings.Contains(shown, fingerprint) {
			t.Fatalf("signer-2 has lost the proposal %s:\n%s", fingerprint, shown)
		}
		today.MustRun(t, "consent", "--home", other, "--fingerprint", fingerprint, proposal)
		today.MustRun(t, "reshare", "--home", proposer, "--resume", proposal)
		g.awaitEpoch(today, 2, profile.Parties(2)...)
	})
}

// A request needs all three approvals: one that the release's servers hold, one
// in a file that it wrote, and one given after the upgrade.
func TestUpgradeKeepsWaitingRequest(t *testing.T) {
	releasetest.Each(t, func(t *testing.T, old releasetest.Release) {
		today := daemontest.Current(t)
		g := newOldGroup(t, old.Program, group.ProfileAsync, 3, 3)
		servers := []group.Party{group.Server(1), group.Server(2)}
		file := daemontest.File(t, []byte("filed before the upgrade"))

		g.StartWith(old.Program, servers...)
		g.awaitEpoch(old.Program, 1, servers...)
		id := strings.TrimSpace(old.MustRun(t, "sign", "--home", g.client, "--no-wait", "--timeout", "3d", "--reason", "monthly", file))
		old.MustRun(t, "approve", "--home", g.Home(group.Signer(1)), "--yes", id)
		old.MustRun(t, "request", "export", "--home", g.client, "--out", file+".request", id)
		old.MustRun(t, "approve", "--home", g.Home(group.Signer(2)), "--yes", "--out", file+".approval", file+".request")
		status := func(p daemontest.Program) facts {
			return facts{}.addJSON(t, "status", p.MustRun(t, "request", "status", "--home", g.client, "--json", id))
		}
		before := status(old.Program)
		g.stop()

		g.StartWith(today, servers...)
		g.awaitEpoch(today, 1, servers...)
		requireKept(t, before, status(today))
		today.MustRun(t, "request", "deliver", "--home", g.client, file+".approval")
		today.MustRun(t, "approve", "--home", g.Home(group.Signer(3)), "--yes", id)
		today.MustRun(t, "request", "fetch", "--home", g.client, "--wait", "--out", file+".sig", id)
		g.verify(file)
		if before.lostIn(status(today)) == nil {
			t.Error("the status of a signed request passes for that of a waiting one")
		}
	})
}
