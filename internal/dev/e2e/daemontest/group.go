package daemontest

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/e2e/relay"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/transport"
)

// A Group is a directory of homes, and their daemons. The test's end kills them,
// and shows their logs if it failed.
type Group struct {
	Dir string
	// Manifest is that of the epoch in which the group was opened.
	Manifest *group.Manifest
	// Env is added to the environment of daemons.
	Env []string

	t       testing.TB
	mu      sync.Mutex
	daemons map[group.Party]*Daemon
}

// Keygen makes a group with no passphrase, on free ports. flags go to keygen.
func Keygen(t testing.TB, profile group.Profile, threshold, signers int, flags ...string) *Group {
	t.Helper()
	return Current(t).Keygen(t, profile, threshold, signers, flags...)
}

// Keygen is [Keygen] by this program.
func (p Program) Keygen(t testing.TB, profile group.Profile, threshold, signers int, flags ...string) *Group {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "keys")
	p.MustRun(t, append([]string{
		"keygen", "--dir", dir, "--profile", string(profile), "--threshold", strconv.Itoa(threshold), "--signers", strconv.Itoa(signers),
		"--base-port", strconv.Itoa(FreePorts(t, signers+2)), "--no-passphrase",
	}, flags...)...)
	return Open(t, dir)
}

// Open returns the group whose homes are in dir, under the names of their parties.
func Open(t testing.TB, dir string) *Group {
	t.Helper()
	m, err := group.ReadManifest(filepath.Join(dir, "group.json"))
	if err != nil {
		t.Fatal(err)
	}
	return &Group{Dir: dir, Manifest: m, t: t, daemons: map[group.Party]*Daemon{}}
}

// Home returns the path of a party's home, or of a file in it.
func (g *Group) Home(p group.Party, file ...string) string {
	return filepath.Join(g.Dir, p.String(), filepath.Join(file...))
}

// Unlock opens a party's home.
func (g *Group) Unlock(p group.Party) *store.Home {
	g.t.Helper()
	home, err := store.Peek(store.Dir(g.Home(p)))
	if err == nil {
		err = home.Unlock(nil)
	}
	if err != nil {
		g.t.Fatal(err)
	}
	return home
}

// Identity returns a party's current identity.
func (g *Group) Identity(p group.Party) *group.Identity {
	g.t.Helper()
	id, err := g.Unlock(p).Identity()
	if err != nil {
		g.t.Fatal(err)
	}
	return id
}

// Client returns a client in the test's process, from the client's home.
func (g *Group) Client() *client.Client {
	g.t.Helper()
	c, err := client.Open(g.Unlock(group.Client), transport.TCP{})
	if err != nil {
		g.t.Fatal(err)
	}
	g.t.Cleanup(func() { _ = c.Close() })
	return c
}

// Address returns the address at which the others call a party.
func (g *Group) Address(p group.Party) string {
	g.t.Helper()
	c, err := config.Load(g.Home(p, store.ConfigFile))
	if err != nil {
		g.t.Fatal(err)
	}
	return c.Peers[p]
}

// Edit replaces the first from in a file of a party's home, which must hold it.
func (g *Group) Edit(p group.Party, file, from, to string) {
	g.t.Helper()
	home := g.Unlock(p)
	text, err := home.ReadFile(file)
	if err != nil || !strings.Contains(string(text), from) {
		g.t.Fatalf("%s does not hold %q: %v", home.Path(file), from, err)
	}
	if err := home.WriteFile(file, []byte(strings.Replace(string(text), from, to, 1))); err != nil {
		g.t.Fatal(err)
	}
}

// Displace moves a party that is not running yet to a new port. It returns a
// listener on the old one, at which the others still call, and the new address.
func (g *Group) Displace(p group.Party) (net.Listener, string) {
	g.t.Helper()
	c, err := config.Load(g.Home(p, store.ConfigFile))
	if err != nil {
		g.t.Fatal(err)
	}
	ln, err := net.Listen("tcp", c.Listen)
	if err != nil {
		g.t.Fatal(err)
	}
	behind := loopback(FreePorts(g.t, 1))
	if err := config.SetAddresses(g.Unlock(p), behind, c.Peers); err != nil {
		g.t.Fatal(err)
	}
	return ln, behind
}

// Relay puts a relay before a party that is not running yet.
func (g *Group) Relay(p group.Party, delay time.Duration) *relay.Relay {
	g.t.Helper()
	ln, behind := g.Displace(p)
	r := relay.New(ln, behind, delay)
	g.t.Cleanup(r.Close)
	return r
}

// Start starts the daemons of the given parties, or of all, and waits until they serve.
func (g *Group) Start(parties ...group.Party) *Group {
	g.t.Helper()
	return g.StartWith(Current(g.t), parties...)
}

// StartWith is Start with another build of the command.
func (g *Group) StartWith(program Program, parties ...group.Party) *Group {
	g.t.Helper()
	if len(parties) == 0 {
		parties = g.Manifest.Parties()
	}
	for _, p := range parties {
		d := program.launch(g.t, g.Home(p), g.Env)
		g.mu.Lock()
		g.daemons[p] = d
		g.mu.Unlock()
	}
	for _, p := range parties {
		g.Daemon(p).await()
	}
	return g
}

// Daemon returns the process that was last started for a party, or nil.
func (g *Group) Daemon(p group.Party) *Daemon {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.daemons[p]
}

// Audit verifies a party's audit log, and returns its entries.
func (g *Group) Audit(p group.Party) []audit.Entry {
	g.t.Helper()
	var entries []audit.Entry
	for record, err := range audit.Read(g.Home(p, store.AuditFile)) {
		if err != nil {
			g.t.Fatal(err)
		}
		entries = append(entries, record.Entry)
	}
	return entries
}

// Get fetches a path from a daemon's monitor, and returns the status and the body.
func (d *Daemon) Get(path string) (int, string) {
	d.t.Helper()
	reply, err := http.Get("http://" + d.monitor + path)
	if err != nil {
		d.t.Fatal(err)
	}
	defer func() { _ = reply.Body.Close() }()
	body, err := io.ReadAll(reply.Body)
	if err != nil {
		d.t.Fatal(err)
	}
	return reply.StatusCode, string(body)
}

// Metric returns one series, such as `quorate_requests_total{result="signed"}`, or 0 if it is absent.
func (d *Daemon) Metric(series string) (value float64) {
	d.t.Helper()
	_, text := d.Get("/metrics")
	if _, rest, ok := strings.Cut(text, "\n"+series+" "); ok {
		if _, err := fmt.Sscan(rest, &value); err != nil {
			d.t.Fatal(err)
		}
	}
	return value
}

// File writes a file in a new temporary directory, and returns its path.
func File(t testing.TB, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "message")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
