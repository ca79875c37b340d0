//go:build linux

package ceremonies

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/doctest"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
)

func TestMain(m *testing.M) { daemontest.Main(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// background starts a command, and returns what waits for its end.
func background(t *testing.T, args ...string) func() daemontest.Output {
	t.Helper()
	done := make(chan daemontest.Output, 1)
	go func() { done <- daemontest.Run(t, args...) }()
	return func() daemontest.Output { return <-done }
}

func expect(t *testing.T, out daemontest.Output, status int, texts ...string) {
	t.Helper()
	if out.Status != status || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(out.Stdout+out.Stderr, text) }) {
		t.Fatalf("want exit status %d and %q, got %d:\n%s%s", status, texts, out.Status, out.Stdout, out.Stderr)
	}
}

// enrol makes the home dir/name, and returns its card.
func enrol(t *testing.T, dir, name string, role group.Role) string {
	t.Helper()
	home := filepath.Join(dir, name)
	args := []string{"enrol", "--home", home, "--role", role.String(), "--no-passphrase"}
	if role != group.RoleClient {
		args = append(args, "--address", fmt.Sprint("127.0.0.1:", daemontest.FreePorts(t, 1)))
	}
	daemontest.MustRun(t, args...)
	return filepath.Join(home, "card.pem")
}

func fingerprint(file string) string { return string(must(ceremony.ReadProposal(file)).Fingerprint()) }

func join(t *testing.T, card, file string, flags ...string) func() daemontest.Output {
	t.Helper()
	return background(t, append([]string{"join", "--home", filepath.Dir(card), "--fingerprint", fingerprint(file), file}, flags...)...)
}

func roster(t *testing.T, cards []string, flags ...string) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "roster")
	daemontest.MustRun(t, slices.Concat([]string{"roster", "--out", file, "--params", "ML-DSA-44"}, flags, cards)...)
	return file
}

func state(home string) *ceremony.State {
	return must(ceremony.NewLedger(must(store.Peek(store.Dir(home)))).State())
}

func awaitEpoch(t *testing.T, home string, atLeast uint64) {
	t.Helper()
	daemontest.Eventually(t, func() error {
		if n := state(home).Number(); n < atLeast {
			return fmt.Errorf("%s is at epoch %d", home, n)
		}
		return nil
	})
}

func awaitFile(t *testing.T, path string) {
	t.Helper()
	daemontest.Eventually(t, func() error {
		_, err := os.Stat(path)
		return err
	})
}

func sign(t *testing.T, client, public string, flags ...string) {
	t.Helper()
	file := daemontest.File(t, []byte("release"))
	daemontest.MustRun(t, append([]string{"sign", "--home", client, file}, flags...)...)
	daemontest.MustRun(t, "verify", "--pub", public, file)
}

func TestRosterCeremony(t *testing.T) {
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileMPC, group.ProfileAsync} {
		t.Run(string(profile), func(t *testing.T) {
			dir, parties := t.TempDir(), append(profile.Parties(2), group.Client)
			var cards []string
			for _, p := range parties {
				cards = append(cards, enrol(t, dir, p.String(), p.Role))
			}
			file := roster(t, cards, "--profile", string(profile), "--threshold", "2")
			var joins []func() daemontest.Output
			for _, card := range cards {
				joins = append(joins, join(t, card, file))
			}
			for i, p := range parties {
				expect(t, joins[i](), 0, p.String()+" has joined")
				if home := filepath.Dir(cards[i]); p.Role == group.RoleSigner && profile == group.ProfileAsync {
					policy := filepath.Join(home, store.PolicyFile)
					text := strings.Replace(string(must(os.ReadFile(policy))), "[clients.client]", "[clients.client]\nauto_approve = true", 1)
					must(0, os.WriteFile(policy, []byte(text), 0o600))
				}
				if p != group.Client {
					daemontest.Serve(t, filepath.Dir(cards[i]))
				}
			}
			client := filepath.Join(dir, "client")
			if whole := state(client).Current.Manifest.KeyWasWhole; whole != (profile == group.ProfileCoordinator) {
				t.Errorf("KeyWasWhole = %v", whole)
			}
			public := filepath.Join(dir, "signer-2", "public.pem")
			sign(t, client, public)

			// The client sleeps through two epochs.
			expect(t, daemontest.Run(t, "refresh", "--home", filepath.Join(dir, "signer-1")), 0, "Epoch 2 has begun")
			expect(t, daemontest.Run(t, "refresh", "--home", filepath.Join(dir, parties[len(parties)-2].String())), 0, "Epoch 3 has begun")
			sign(t, client, public)
			if n := state(client).Number(); n != 3 {
				t.Errorf("the client is at epoch %d", n)
			}
		})
	}
}

func TestRosterMistakes(t *testing.T) {
	dir := t.TempDir()
	cards := []string{enrol(t, dir, "ana", group.RoleSigner), enrol(t, dir, "ben", group.RoleSigner), enrol(t, dir, "eve", group.RoleSigner)}
	two, three := roster(t, cards, "--profile", "mpc", "--threshold", "2"), roster(t, cards, "--profile", "mpc", "--threshold", "3")

	expect(t, join(t, cards[0], two, "--timeout", "1s")(), 1, "no word before the deadline (signer-2, signer-3)")

	ana, ben := join(t, cards[0], two), join(t, cards[1], three)
	expect(t, ana(), 1, "(signer-2): the threshold is 3 there, and 2 here")
	expect(t, ben(), 1, "(signer-1): the threshold is 2 there, and 3 here")
	if highest := state(filepath.Dir(cards[0])).Highest; highest != 0 {
		t.Errorf("the number %d is spent", highest)
	}
}

// One reshare removes a signer that is down, renumbers one, adds one, and
// replaces a coordinator that is lost.
func TestReshare(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileCoordinator, 2, 4, "--params", "ML-DSA-44").Start(group.Signer(3), group.Signer(4))
	home := func(i int) string { return g.Home(group.Signer(i)) }
	coordinator, signer := enrol(t, g.Dir, "new-coordinator", group.RoleCoordinator), enrol(t, g.Dir, "new-signer", group.RoleSigner)
	file := filepath.Join(t.TempDir(), "proposal")
	change := []string{"reshare", "--home", home(3), "--threshold", "3", "--remove", "1,2", "--add", signer, "--replace", "coordinator=" + coordinator, "--out", file}

	// No daemon consents to a reshare by itself.
	expect(t, daemontest.Run(t, append(change, "--timeout", "2s")...), 1, "1 of the 2 that are needed", "signer-4: its operator has not run quorate consent")

	must(0, os.Remove(file))
	proposer := background(t, change...)
	awaitFile(t, file)
	daemontest.Eventually(t, func() error {
		if out := daemontest.Run(t, "consent", "--home", home(4)); !strings.Contains(out.Stdout, fingerprint(file)) {
			return errors.New(out.Stderr)
		}
		return nil
	})
	expect(t, daemontest.Run(t, "consent", "--home", home(4)), 0,
		"signer-3 proposes", "CHANGES from 2 of 4 to 3 of 3", "RENUMBERED: the present signer-4", "LEAVES        the present coordinator", "nothing is agreed yet")
	expect(t, daemontest.Run(t, "consent", "--home", home(4), "--fingerprint", "AAAA"), 1, "does not match")
	expect(t, daemontest.Run(t, "consent", "--home", home(4), "--fingerprint", strings.ToLower(fingerprint(file))), 0, "signer-4 agrees")
	joins := []func() daemontest.Output{join(t, coordinator, file), join(t, signer, file)}
	expect(t, proposer(), 0, "3 of 3", "signer-4 is now signer-2", "the old signer-1 has not confirmed")
	expect(t, joins[0](), 0, "coordinator has joined")
	expect(t, joins[1](), 0, "signer-1 has joined")
	daemontest.Serve(t, filepath.Dir(coordinator))
	daemontest.Serve(t, filepath.Dir(signer))
	sign(t, g.Home(group.Client), filepath.Join(g.Dir, "public.pem"))

	// Those that left erase their shares when they hear of it, by network or by file.
	awaitFile(t, g.Home(group.Signer(1), "epochs", "1", "secrets.age"))
	g.Start(group.Signer(1)).Daemon(group.Signer(1)).AwaitLog("has left the group")
	epoch := fmt.Sprint(state(home(3)).Number())
	expect(t, daemontest.Run(t, "catch-up", "--home", home(2), g.Home(group.Signer(3), "epochs", epoch, "certificate")), 0, "has no place")
	for _, i := range []int{1, 2} {
		if _, err := os.Stat(g.Home(group.Signer(i), "epochs", "1", "secrets.age")); err == nil {
			t.Errorf("signer %d has kept its share", i)
		}
	}
	if !slices.ContainsFunc(g.Audit(group.Signer(4)), func(e audit.Entry) bool { return e.Detail == "consent, by the operator" && e.Client == "signer-3" }) {
		t.Error("the consent is not in the audit log")
	}
}

// The whole committee of an mpc group is replaced. The old daemons go on passing
// the certificate to a client that knows only their addresses.
func TestDisjointReshare(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileMPC, 2, 2, "--params", "ML-DSA-44").Start()
	g.Edit(group.Signer(1), store.PolicyFile, `# contexts = ["", "firmware"]`, `contexts = ["", "firmware"]`)
	cards := []string{enrol(t, g.Dir, "ana", group.RoleSigner), enrol(t, g.Dir, "ben", group.RoleSigner)}
	file := filepath.Join(t.TempDir(), "proposal")
	proposer := background(t, "reshare", "--home", g.Home(group.Signer(1)), "--replace", "1="+cards[0], "--replace", "2="+cards[1], "--out", file)
	awaitFile(t, file)
	daemontest.MustRun(t, "consent", "--home", g.Home(group.Signer(2)), "--fingerprint", fingerprint(file), file)
	// One newcomer is sent the proposal without its limits at first.
	alone := daemontest.File(t, must(os.ReadFile(file)))
	expect(t, join(t, cards[0], alone, "--prepare")(), 0, "lets the clients sign anything")
	expect(t, join(t, cards[1], alone, "--prepare", "--policy", g.Home(group.Signer(2), store.PolicyFile))(), 0)
	joins := []func() daemontest.Output{join(t, cards[0], file), join(t, cards[1], file)}
	expect(t, proposer(), 0, "Epoch 2 has begun")
	expect(t, joins[0](), 0, `may use only the contexts ["" "firmware"]`)
	expect(t, joins[1](), 0)
	for _, card := range cards {
		daemontest.Serve(t, filepath.Dir(card))
	}
	client := g.Home(group.Client)
	sign(t, client, filepath.Join(g.Dir, "public.pem"))
	expect(t, daemontest.Run(t, "sign", "--home", client, "--context", "other", alone), 1, "does not allow this context")
	expect(t, daemontest.Run(t, "status", "--home", client), 0, "removed: signer-1 of epoch 1, signer-2 of epoch 1", "the reshares are final")
	if own := must(os.ReadFile(filepath.Join(g.Dir, "ben", store.PolicyFile))); string(own) != string(must(os.ReadFile(g.Home(group.Signer(2), store.PolicyFile)))) {
		t.Errorf("the operator's own policy has become:\n%s", own)
	}
}

// A home and its copy each take part in another reshare.
func TestTheOperatorSeesAndClearsAnAlarm(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileCoordinator, 2, 3, "--params", "ML-DSA-44")
	g.Edit(group.Signer(1), store.PolicyFile, `rate = "unlimited"`, `rate = "5/hour"`)
	other, home := filepath.Join(t.TempDir(), "other"), g.Home(group.Signer(1))
	must(0, os.CopyFS(other, os.DirFS(g.Dir)))
	daemontest.MustRun(t, "reshare", "--dir", g.Dir, "--replace", "signer-3")
	daemontest.MustRun(t, "reshare", "--dir", other, "--remove", "3")
	if !strings.Contains(string(must(os.ReadFile(g.Home(group.Signer(3), store.PolicyFile)))), "5/hour") {
		t.Error("the new home has not got the first signer's policy")
	}

	expect(t, daemontest.Run(t, "catch-up", "--home", home, filepath.Join(other, "signer-1", "epochs", "2", "certificate")), 1, string(ceremony.ErrFork))
	manifest := state(filepath.Join(other, "signer-1")).Current.Manifest.Hash().Short()
	expect(t, daemontest.Run(t, "alarm", "--home", home), 1, manifest)
	expect(t, daemontest.Run(t, "alarm", "--home", home, "--clear", "0000"), 2, "no alarm about")
	expect(t, daemontest.Run(t, "alarm", "--home", home, "--clear", strings.ToUpper(manifest)), 0, "has no alarm")
	expect(t, daemontest.Run(t, "alarm", "--home", home), 0, "has no alarm")
}

// A daemon that died after it signed gets the certificate from its peers, under
// its retired identity.
func TestCrashBeforeTheCertificate(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileCoordinator, 2, 2, "--params", "ML-DSA-44").Start()
	second := group.Signer(2)
	share := g.Home(second, "epochs", "1", "secrets.age")
	old := must(os.ReadFile(share))
	daemontest.MustRun(t, "refresh", "--home", g.Home(group.Coordinator))
	g.Daemon(second).Kill()
	must(0, errors.Join(os.Remove(g.Home(second, "epochs", "2", "certificate")), os.WriteFile(share, old, 0o600)))
	if s := state(g.Home(second)); s.Number() != 1 || len(s.Pending) != 1 {
		t.Fatalf("the home is at epoch %d, with %v pending", s.Number(), s.Pending)
	}
	expect(t, daemontest.Run(t, "refresh", "--home", g.Home(group.Coordinator)), 1, "these are missing", "signer-2: ")

	g.Start(second).Daemon(second).AwaitLog("epoch begins")
	sign(t, g.Home(group.Client), filepath.Join(g.Dir, "public.pem"))
}

// A daemon is killed at whatever point of a refresh it has reached.
func TestScheduledRefreshUnderKills(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileCoordinator, 2, 3, "--params", "ML-DSA-44")
	g.Edit(group.Signer(1), store.ConfigFile, `# refresh_every = "30d"`, `refresh_every = "1s"`)
	g.Start()
	awaitEpoch(t, g.Home(group.Signer(3)), 2)
	for _, victim := range []group.Party{group.Signer(2), group.Coordinator} {
		before := state(g.Home(victim))
		daemontest.Eventually(t, func() error {
			if state(g.Home(victim)).Highest == before.Highest {
				return errors.New("no ceremony has begun")
			}
			return nil
		})
		g.Daemon(victim).Kill()
		g.Start(victim)
		awaitEpoch(t, g.Home(victim), state(g.Home(victim)).Highest+1)
	}
	g.Edit(group.Signer(1), store.ConfigFile, `refresh_every = "1s"`, "")
	g.Daemon(group.Signer(1)).Stop()
	g.Start(group.Signer(1))
	sign(t, g.Home(group.Client), filepath.Join(g.Dir, "public.pem"))
}

func TestGuides(t *testing.T) {
	for _, page := range []string{"docs/ceremonies.md", "docs/runbook.md"} {
		t.Run(page, func(t *testing.T) {
			port := daemontest.FreePorts(t, 3)
			doctest.Run(t, page, doctest.Options{
				Path: []string{filepath.Dir(daemontest.Binary(t))},
				Replace: []string{
					"ana.example.org:7401", fmt.Sprint("127.0.0.1:", port),
					"ben.example.org:7402", fmt.Sprint("127.0.0.1:", port+1),
					"eve.example.org:7403", fmt.Sprint("127.0.0.1:", port+2),
				},
			})
		})
	}
}
