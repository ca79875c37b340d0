//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/quorate/quorate/internal/dev/doctest"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
)

// Each of the guide's machines gets a loopback address of its own.
func TestDeploymentGuide(t *testing.T) {
	t.Parallel()
	port := daemontest.FreePorts(t, 5)
	doctest.Run(t, "docs/deployment.md", doctest.Options{
		Path: []string{filepath.Dir(daemontest.Binary(t))},
		Env:  []string{"no_proxy=127.0.0.1"},
		Replace: []string{
			"ana.example.org", "127.0.0.2", "ben.example.org", "127.0.0.3", "eve.example.org", "127.0.0.4", "hub.example.org", "127.0.0.5",
			"7400", fmt.Sprint(port), "9400", fmt.Sprint(port + 1),
			"7500", fmt.Sprint(port + 2), "7501", fmt.Sprint(port + 3), "7502", fmt.Sprint(port + 4),
		},
	})
}

func TestSystemdUnit(t *testing.T) {
	g := keygen(t, 2, 2)
	text, err := os.ReadFile("../../../deploy/quorate@.service")
	must(t, err)
	unit := strings.ReplaceAll(string(text), "/usr/local/bin/quorate", daemontest.Binary(t))

	line := regexp.MustCompile(`(?m)^ExecStart=(.*)$`).FindStringSubmatch(unit)[1]
	args := strings.Fields(strings.NewReplacer("/var/lib/quorate/%i", g.Home(signer(1)), "%d/passphrase", daemontest.File(t, []byte("unused"))).Replace(line))
	cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
	log, err := cmd.StderrPipe()
	must(t, err)
	must(t, cmd.Start())
	var first struct{ Msg, Party string }
	must(t, json.NewDecoder(log).Decode(&first))
	must(t, cmd.Process.Signal(syscall.SIGTERM))
	if err := cmd.Wait(); err != nil || first.Msg != "serving" || first.Party != "signer-1" {
		t.Fatalf("the unit's command logged %+v and ended with %v", first, err)
	}

	if _, err := exec.LookPath("systemd-analyze"); err != nil {
		t.Skip("systemd-analyze is not installed")
	}
	path := filepath.Join(t.TempDir(), "quorate@signer-1.service")
	must(t, os.WriteFile(path, []byte(unit), 0o644))
	// It only warns of a setting that it does not know, by the file's name.
	if out, err := exec.Command("systemd-analyze", "verify", path).CombinedOutput(); err != nil || strings.Contains(string(out), "quorate@") {
		t.Fatalf("%v: %s", err, out)
	}
}
