//go:build linux

package e2e

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/pki/attestation"
	"github.com/quorate/quorate/internal/pki/attestation/attestationtest"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
)

func TestMetricsAndHealth(t *testing.T) {
	g := keygen(t, 2, 3).Start()
	mustSign(t, g.Client(), 1, 2)
	d := g.Daemon(coordinator)
	daemontest.Eventually(t, func() error {
		for series, want := range map[string]float64{
			`quorate_requests_total{result="signed"}`: 1, "quorate_signature_seconds_count": 1, "quorate_requests_open": 0,
			`quorate_signer_up{signer="signer-3"}`: 1, "quorate_epoch": 1, "quorate_ready": 1,
		} {
			if got := d.Metric(series); got != want {
				return fmt.Errorf("%s is %v, want %v", series, got, want)
			}
		}
		if g.Daemon(signer(1)).Metric(`quorate_contributions_total{result="signed"}`) != 1 {
			return fmt.Errorf("the signer did not count its part")
		}
		return nil
	})
	for _, path := range []string{"/healthz", "/readyz"} {
		if code, text := g.Daemon(signer(1)).Get(path); code != 200 {
			t.Errorf("%s gives %d %s", path, code, text)
		}
	}

	// Every metric of ours is on the page.
	page, err := os.ReadFile("../../../docs/service.md")
	must(t, err)
	_, first := d.Get("/metrics")
	_, second := g.Daemon(signer(1)).Get("/metrics")
	for _, m := range regexp.MustCompile(`# TYPE (quorate_\w+)`).FindAllStringSubmatch(first+second, -1) {
		if !bytes.Contains(page, []byte("`"+m[1]+"`")) {
			t.Errorf("docs/service.md lacks %s", m[1])
		}
	}
}

func TestShutdownFinishesOpenRequests(t *testing.T) {
	g := keygen(t, 2, 2)
	reached, release := make(chan struct{}), make(chan struct{})
	var once sync.Once
	newTap(t, g, 1).onRequest(func(context.Context, *coordpb.ContributeRequest) error {
		once.Do(func() { close(reached); <-release })
		return nil
	})
	c := g.Start().Client()
	done := make(chan error, 1)
	go func() {
		_, err := sign(t.Context(), c, nil)
		done <- err
	}()
	<-reached
	d := g.Daemon(coordinator)
	d.Signal(syscall.SIGTERM)
	d.AwaitLog("msg=stopping")
	if code, _ := d.Get("/readyz"); code != 503 {
		t.Errorf("/readyz gives %d while it stops", code)
	}
	close(release)
	must(t, <-done)
	d.AwaitExit()
	if entries := g.Audit(coordinator); len(entries) != 2 {
		t.Fatalf("the audit log has %v", entries)
	}
}

func TestProcessIsHardenedAndTellsSystemd(t *testing.T) {
	g := keygen(t, 2, 2)
	socket := fmt.Sprintf("@quorate-test-%d", os.Getpid())
	systemd, err := net.ListenPacket("unixgram", socket)
	must(t, err)
	defer func() { _ = systemd.Close() }()
	g.Env = []string{"NOTIFY_SOCKET=" + socket}
	d := g.Start(signer(1)).Daemon(signer(1))
	state := make([]byte, 64)
	n, _, err := systemd.ReadFrom(state)
	if err != nil || string(state[:n]) != "READY=1" {
		t.Fatalf("systemd heard %q, %v", state[:n], err)
	}
	if limits := d.Proc("limits"); !regexp.MustCompile(`Max core file size +0 +0 `).MatchString(limits) {
		t.Fatalf("core files are allowed:\n%s", limits)
	}
	wantText(t, d.Log(), "listen=127.0.0.1:")
	out := daemontest.Run(t, "serve", "--home", g.Home(signer(1)))
	if wantText(t, out.Stderr, "a daemon already serves"); out.Status != 1 {
		t.Fatalf("a second daemon ended with status %d", out.Status)
	}
}

func TestAddressChangesWithoutANewEpoch(t *testing.T) {
	g := keygen(t, 2, 2)
	old := g.Address(signer(2))
	ln, moved := g.Displace(signer(2))
	must(t, ln.Close())
	c := g.Start().Client()
	_, err := sign(t.Context(), c, nil)
	wantError(t, err, party.ErrNoQuorum, "signer-2: "+old)

	d := g.Daemon(coordinator)
	g.Edit(coordinator, store.ConfigFile, old, "nowhere")
	d.Signal(syscall.SIGHUP)
	d.AwaitLog("reload failed")
	g.Edit(coordinator, store.ConfigFile, "nowhere", moved)
	d.Signal(syscall.SIGHUP)
	d.AwaitLog("msg=reloaded")
	mustSign(t, c)
	// The client's own address for it is still the old one.
	wantText(t, daemontest.MustRun(t, "status", "--home", g.Home(group.Client)), "the coordinator reaches it")
}

func TestNoSecretReachesAFileOrLog(t *testing.T) {
	g := keygen(t, 2, 2)
	g.Edit(signer(1), store.ConfigFile, `"info"`, `"debug"`)
	mustSign(t, g.Start().Client())
	d := g.Daemon(signer(1))
	d.AwaitLog("request signed")
	_, metrics := d.Get("/metrics")
	d.Stop()

	home := g.Unlock(signer(1))
	epoch, err := home.Current()
	must(t, err)
	secrets, err := home.Secrets(epoch)
	must(t, err)
	texts := map[string][]byte{"the log": []byte(d.Log()), "the metrics": []byte(metrics)}
	must(t, filepath.WalkDir(g.Dir, func(path string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() {
			texts[path], err = os.ReadFile(path)
		}
		return err
	}))
	for _, secret := range [][]byte{mldsa.Pack(nil, secrets.Share.Secret.S1)[:18], secrets.Share.Seeds[1][:18], secrets.Identity.Seed()[:18]} {
		for name, text := range texts {
			for _, form := range []string{string(secret), hex.EncodeToString(secret), base64.StdEncoding.EncodeToString(secret)} {
				if bytes.Contains(text, []byte(form)) {
					t.Errorf("%s holds a secret", name)
				}
			}
		}
	}
}

// The coordinator runs in the test's process, where a simulated processor can
// sign its reports. No flag gives a daemon one.
func TestSignerRequiresAttestation(t *testing.T) {
	g := keygen(t, 2, 2)
	guest := attestationtest.New(t, time.Now().Add(-time.Hour))
	requirement := guest.Requirement()
	must(t, os.WriteFile(g.Home(signer(1), "roots.pem"), requirement.Roots, 0o600))
	g.Edit(signer(1), store.PolicyFile, "# [attestation]", fmt.Sprintf("[attestation]\nroots = \"roots.pem\"\nmeasurements = [\"%x\"]", requirement.Measurements[0][:]))
	c := g.Start(signer(1), signer(2)).Client()

	var reports int
	var genuine []byte
	for _, step := range []struct {
		name   string
		source attestation.Source
		text   string
	}{
		{"genuine", func(b attestation.Binding) (_ []byte, err error) {
			reports++
			genuine, err = guest.Evidence(b)
			return genuine, err
		}, ""},
		{"no hardware", func(attestation.Binding) ([]byte, error) { return nil, attestation.ErrNoHardware }, attestation.ErrNoHardware.Error()},
		{"from another connection", func(attestation.Binding) ([]byte, error) { return genuine, nil }, attestation.ErrBinding.Error()},
		{"debugging", func(b attestation.Binding) ([]byte, error) {
			lying := *guest
			lying.Policy.Debug = true
			return lying.Evidence(b)
		}, attestation.ErrDebug.Error()},
		{"another image", func(b attestation.Binding) ([]byte, error) {
			lying := *guest
			lying.Measurement[0]++
			return lying.Evidence(b)
		}, attestation.ErrMeasurement.Error()},
	} {
		stop := serveHere(t, g, step.source)
		for range 3 {
			_, err := sign(t.Context(), c, nil)
			if step.text == "" {
				must(t, err)
			} else {
				wantError(t, err, party.ErrNoQuorum, "signer-1: ", step.text)
			}
		}
		stop()
	}
	if reports != 1 {
		t.Errorf("one connection took %d reports", reports)
	}
	entries, err := json.Marshal(g.Audit(signer(1)))
	must(t, err)
	if n := strings.Count(string(entries), `"allowed"`); n != 3 {
		t.Errorf("the signer allowed %d requests, want 3", n)
	}
}

func serveHere(t *testing.T, g *daemontest.Group, evidence attestation.Source) (stop func()) {
	t.Helper()
	n, err := node.Open(g.Unlock(group.Coordinator), node.Options{Log: discard, Evidence: evidence, Network: transport.TCP{}})
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	listener, err := transport.TCP{}.Listen(ctx, n.Config().Listen)
	must(t, err)
	served := make(chan error)
	go func() { served <- n.Serve(ctx, listener) }()
	return func() {
		cancel()
		must(t, <-served)
		must(t, n.Close())
	}
}
