//go:build linux

// Package authority runs the CA's commands against real daemons.
package authority

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/pki/ca"
)

func TestMain(m *testing.M) { daemontest.Main(m) }

type entry struct{ Serial, Status string }

type operator struct {
	t         *testing.T
	home, dir string
}

// args reads a command line in which @NAME is a scratch file.
func (o operator) args(line string) []string {
	return append(strings.Fields("ca "+strings.ReplaceAll(line, "@", o.dir+"/")), "--home", o.home)
}

func (o operator) run(line string) string {
	o.t.Helper()
	return strings.TrimSpace(daemontest.MustRun(o.t, o.args(line)...))
}

func (o operator) list(flags string) (entries []entry) {
	if err := json.Unmarshal([]byte(o.run("list --json "+flags)), &entries); err != nil {
		o.t.Fatal(err)
	}
	return entries
}

// The test in service/keeping stops a client at each message. This one kills the
// real command, at moments spread over the time that it takes.
func TestKilledCommands(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileCoordinator, 2, 3).Start()
	o := operator{t, g.Home(group.Client), t.TempDir()}
	o.run("init --subject CN=Root --out @root")
	o.run("csr --subject CN=Leaf --type client --out @csr")
	began := time.Now()
	o.run("issue --ca @root --csr @csr --out @first")
	whole, kills := time.Since(began), 6
	if os.Getenv("QUORATE_LONG") != "" {
		kills = 100
	}
	for i := 1; i <= kills; i++ {
		o.run("revoke --unrecorded --serial " + strconv.Itoa(i))
		for _, line := range []string{"issue --ca @root --csr @csr --out @leaf", "crl --ca @root --out @crl"} {
			command := daemontest.Current(t).Background(t, o.args(line+strconv.Itoa(i))...)
			time.Sleep(whole * time.Duration(i) / time.Duration(kills))
			command.Kill()
		}
		if crl, err := ca.ReadCRL(filepath.Join(o.dir, fmt.Sprint("crl", i))); err == nil && len(crl.RevokedCertificateEntries) != i {
			t.Errorf("CRL %d has %d entries", i, len(crl.RevokedCertificateEntries))
		}
	}
	want := fmt.Sprintf(" %d revoked", kills)
	if out := o.run("crl --ca @root --out @crl"); !strings.Contains(out, want) {
		t.Error(out)
	}

	// All that any signer was asked for is in the record, and the signers can replace it.
	own := o.list("")
	o.run("recover --record @new")
	rebuilt := o.list("--record @new")
	for _, e := range rebuilt {
		if !slices.ContainsFunc(own, func(x entry) bool { return x.Serial == e.Serial }) {
			t.Errorf("the record lacks %v", e)
		}
	}
	for _, e := range own {
		if e.Status != "unconfirmed" && !slices.ContainsFunc(rebuilt, func(x entry) bool { return x.Serial == e.Serial }) {
			t.Errorf("the signers lack %v", e)
		}
	}
	if out := o.run("crl --record @new --ca @root --out @crl"); !strings.Contains(out, want) {
		t.Error(out)
	}
}

func TestFilingWithSignersThatHaveNoDaemon(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileAsync, 2, 2).Start(group.Server(1), group.Server(2))
	o := operator{t, g.Home(group.Client), t.TempDir()}
	id := o.run("init --subject CN=Root --no-wait")
	if out := daemontest.Run(t, o.args("finish --out @root "+id)...); out.Status != 1 || !strings.Contains(out.Stderr, "0 of 2") {
		t.Errorf("before the approvals: %+v", out)
	}
	for i := 1; i <= 2; i++ {
		daemontest.MustRun(t, "approve", "--home", g.Home(group.Signer(i)), "--yes", id)
	}
	o.run("finish --wait --out @root " + id)
	o.run("recover --record @new --from signer-2=" + g.Home(group.Signer(2), "kept.db"))
	own, rebuilt := o.list(""), o.list("--record @new")
	if len(own) != 1 || own[0].Status != "valid" || !slices.Equal(rebuilt, []entry{{own[0].Serial, "unconfirmed"}}) {
		t.Errorf("the record has %v, and the signer %v", own, rebuilt)
	}
}
