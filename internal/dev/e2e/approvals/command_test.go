//go:build linux

package approvals

import (
	"bufio"
	"encoding/json"
	"errors"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/doctest"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
)

func TestGuide(t *testing.T) {
	doctest.Run(t, "docs/approvals.md", doctest.Options{
		Path:    []string{filepath.Dir(daemontest.Binary(t))},
		Replace: []string{"7400", strconv.Itoa(daemontest.FreePorts(t, 6))},
	})
}

// quorate runs the command with the given standard input, and requires an exit
// status and some text in its output.
func quorate(t *testing.T, input string, status int, want string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), daemontest.Binary(t), args...)
	cmd.Stdin = strings.NewReader(input)
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status || !strings.Contains(string(out), want) {
		t.Fatalf("quorate %q: %v, want status %d and %q in:\n%s", args, cmd.ProcessState, status, want, out)
	}
	return string(out)
}

// TestCommands has a certificate approved at the prompt and by a policy daemon,
// while the command that asked for it waits.
func TestCommands(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileAsync, 2, 3, "--params", "ML-DSA-44")
	withoutPool(g)
	g.Edit(group.Signer(3), store.PolicyFile, "auto_approve = false", "auto_approve = true")
	g.Start(append([]group.Party{group.Signer(3)}, servers...)...)
	client, person, dir := "--home="+g.Home(group.Client), "--home="+g.Home(group.Signer(1)), t.TempDir()

	asking := exec.CommandContext(t.Context(), daemontest.Binary(t), "ca", "init", client, "--subject", "CN=Example Root", "--out", filepath.Join(dir, "root.pem"))
	must(t, asking.Start())
	var id string
	daemontest.Eventually(t, func() error {
		list := quorate(t, "", 0, "", "pending", person)
		if !strings.Contains(list, "1 of 2 approvals (signer-3)") {
			return errors.New(list)
		}
		id = strings.Fields(list)[1]
		return nil
	})
	quorate(t, "", 1, "still open", "request", "fetch", client, "--out", filepath.Join(dir, "early"), id)
	quorate(t, "", 0, `"X.509 certificate"`, "pending", person, "--json", id[:8])
	quorate(t, "\n", 1, "nothing was approved", "approve", person, id[:8])
	quorate(t, "", 2, "give --yes", "approve", person, id[:8])
	quorate(t, "", 2, "the whole id", "approve", person, "--yes", id[:8])
	quorate(t, "y\n", 1, "not the one that the request describes", "approve", person, "--message", g.Home(group.Client, store.ConfigFile), id)
	quorate(t, "Y\r\n", 0, "CN=Example Root", "approve", person, strings.ToUpper(id[:8]))
	must(t, asking.Wait())
	quorate(t, "", 1, "signed already", "approve", "--home", g.Home(group.Signer(2)), "--yes", id)
	quorate(t, "", 1, "signed already", "request", "cancel", client, id)

	id = strings.TrimSpace(quorate(t, "from a pipe", 0, "", "sign", client, "--no-wait", "-"))
	var state struct{ Deadline time.Time }
	must(t, json.Unmarshal([]byte(quorate(t, "", 0, "", "request", "status", client, "--json", id)), &state))
	if left := time.Until(state.Deadline); left > 24*time.Hour || left < 23*time.Hour {
		t.Errorf("the default window leaves %v", left)
	}
	quorate(t, "", 0, "| from a pipe", "pending", person, "--save-message", filepath.Join(dir, "saved"), id)
	if saved, _ := os.ReadFile(filepath.Join(dir, "saved")); string(saved) != "from a pipe" {
		t.Errorf("saved %q", saved)
	}
	quorate(t, "", 0, "cancelled", "request", "cancel", client, id[:8])
	quorate(t, "", 1, "was cancelled", "request", "fetch", client, "--wait", "--out", filepath.Join(dir, "none"), id)
}

// TestOwnCopies has a signer check a CMS signature against its own files.
func TestOwnCopies(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileAsync, 2, 3, "--params", "ML-DSA-44")
	withoutPool(g)
	g.Start(servers...)
	client, person := "--home="+g.Home(group.Client), "--home="+g.Home(group.Signer(1))
	release, other := g.Home(group.Client, store.ConfigFile), g.Home(group.Signer(1), store.PolicyFile)

	asking := exec.CommandContext(t.Context(), daemontest.Binary(t), "sign", client, "--format", "cms", release)
	must(t, asking.Start())
	var id string
	daemontest.Eventually(t, func() error {
		if id, _, _ = strings.Cut(quorate(t, "", 0, "", "request", "list", client), " "); id == "" {
			return errors.New("nothing is filed")
		}
		return nil
	})
	quorate(t, "", 1, "give the file with --content", "approve", person, "--yes", "--message", release, id)
	quorate(t, "", 1, "your copy is not the content", "approve", person, "--yes", "--content", other, id)

	// A file in the signer's directory cannot stand in for the id that it gives.
	decoy := strings.TrimSpace(quorate(t, "decoy", 0, "", "sign", client, "--no-wait", "-"))
	t.Chdir(t.TempDir())
	quorate(t, "", 0, "", "request", "export", client, "--out", id, decoy)
	quorate(t, "", 2, "but holds request "+decoy, "approve", person, "--yes", id)
	must(t, os.Remove(id))

	quorate(t, "", 0, "the same as your copy", "approve", person, "--yes", "--content", release, id)
	quorate(t, "", 0, "approved", "approve", "--home", g.Home(group.Signer(2)), "--yes", id)
	must(t, asking.Wait())
}

// TestPageCommand opens the address that the command prints, as the page's script does.
func TestPageCommand(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileAsync, 2, 3)
	withoutPool(g)
	o := file(t, g.Start(servers...), g.Client().Session())
	approveOnThePage(t, g.Home(group.Signer(2)), o.request.Hash().String())
	if p := o.state().Progress; !slices.Equal(p.Approved, []int{2}) {
		t.Errorf("progress is %s", p)
	}
}

// TestPeopleInMPC kills every daemon between two approvals, of which the second
// is on the page of a signer that was down at the filing.
func TestPeopleInMPC(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileMPC, 2, 3, "--params", "ML-DSA-44")
	for _, p := range g.Manifest.Parties() {
		g.Edit(p, store.PolicyFile, "# approval =", "approval =")
		g.Edit(p, store.ConfigFile, "# attempts = ", "attempts = 0 # ")
	}
	first, late := group.Signer(1), group.Signer(3)
	g.Start(first, group.Signer(2))
	client, release := "--home="+g.Home(group.Client), daemontest.File(t, []byte("release 1.0"))
	id := strings.TrimSpace(quorate(t, "", 0, "", "sign", client, "--no-wait", release))
	quorate(t, "y\n", 0, "1 of 2 approvals (signer-1)", "approve", "--home", g.Home(first), id[:8])
	g.Daemon(first).Kill()
	g.Daemon(group.Signer(2)).Kill()
	g.Start()
	daemontest.Eventually(t, func() error {
		if list := quorate(t, "", 0, "", "pending", "--home", g.Home(late)); !strings.Contains(list, "1 of 2 approvals") {
			return errors.New(list)
		}
		return nil
	})
	quorate(t, "", 1, "still open", "request", "fetch", client, "--out", release+".sig", id)
	approveOnThePage(t, g.Home(late), id)
	quorate(t, "", 0, "", "request", "fetch", client, "--wait", "--out", release+".sig", id)
	quorate(t, "", 0, "valid", "verify", "--pub", filepath.Join(g.Dir, "public.pem"), release)
	quorate(t, "", 0, "approved by the operator", "audit", "list", "--home", g.Home(late), "--digest", id)
}

func approveOnThePage(t *testing.T, home, id string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), daemontest.Binary(t), "approve", "--page", "--home", home)
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	address, err := bufio.NewReader(stdout).ReadString('\n')
	must(t, err)
	origin, key, _ := strings.Cut(strings.TrimSpace(address), "/#token=")
	post := func(path string) {
		r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, origin+"/api/"+path, nil)
		must(t, err)
		r.Header = http.Header{"Origin": {origin}, "Authorization": {"Bearer " + key}}
		response, err := http.DefaultClient.Do(r)
		must(t, err)
		var answer struct{ Session string }
		must(t, errors.Join(json.NewDecoder(response.Body).Decode(&answer), response.Body.Close()))
		key = answer.Session
	}
	post("session")
	post("requests/" + id + "/approve")
	must(t, cmd.Process.Signal(os.Interrupt))
	must(t, cmd.Wait())
}
