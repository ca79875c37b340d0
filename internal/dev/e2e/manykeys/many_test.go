//go:build linux

package manykeys

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/release/releasetest"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

func awaitMetric(t *testing.T, d *daemontest.Daemon, series string, want float64) {
	t.Helper()
	daemontest.Eventually(t, func() error {
		if _, text := d.Get("/metrics"); !strings.Contains(text, fmt.Sprintf("\n%s %v\n", series, want)) {
			return fmt.Errorf("%s is not %v", series, want)
		}
		return nil
	})
}

func TestKeysShareAPortAndNothingElse(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3)
	first := group.Signer(1)
	s.keys[2].Edit(first, store.ConfigFile, "version", "edition")
	must(t, os.Symlink(s.keys[0].Home(first), filepath.Join(s.dirs[0], "twice")))
	must(t, os.WriteFile(filepath.Join(s.dirs[0], "README"), nil, 0o600))
	d := s.start().daemons[0]
	d.AwaitLog("keys=2 failed=2")
	d.AwaitLog("a daemon already serves")
	for path, want := range map[string]int{"/readyz": 200, "/readyz?key=key-1": 200, "/readyz?key=key-2": 503, "/readyz?key=other": 404} {
		if code, text := d.Get(path); code != want {
			t.Errorf("%s gives %d %s", path, code, text)
		}
	}
	awaitMetric(t, d, `quorate_can_sign{key="key-0"}`, 1)
	awaitMetric(t, d, `quorate_ready{key="key-2"}`, 0)
	awaitMetric(t, s.daemons[1], `quorate_peer_up{key="key-2",peer="signer-1"}`, 0)
	awaitMetric(t, d, "quorate_memory_reserved_bytes", 0)
	if age := d.Metric(`quorate_epoch_age_seconds{key="key-0"}`); age <= 0 || age > 3600 {
		t.Errorf("the epoch is %v s old", age)
	}

	must(t, s.sign(s.keys[0].Client()))
	if len(s.keys[0].Audit(first)) == 0 || len(s.keys[1].Audit(first)) != 0 || d.Metric("quorate_memory_reserved_bytes") == 0 {
		t.Error("the signature is not in its own key's log alone, or its run is outside the budget")
	}
	daemontest.MustRun(t, "refresh", "--home", s.keys[1].Home(first))
	must(t, s.sign(s.keys[1].Client())) // which is an epoch behind
	awaitMetric(t, d, `quorate_epoch{key="key-1"}`, 2)
	awaitMetric(t, d, `quorate_epoch{key="key-0"}`, 1)

	// A stranger names no key, and its certificate does.
	certificate, err := s.keys[1].Unlock(first).Certificate(2)
	must(t, err)
	dialer := transport.TCP{}.Dialer(s.keys[0].Identity(group.Client), digest.Digest{})
	defer dialer.Close()
	deliver := func() error {
		peer := epochpb.NewEpochsClient(dialer.Dial(transport.Target{Address: s.keys[0].Address(first), AsStranger: true}))
		_, err := peer.Deliver(t.Context(), &epochpb.DeliverRequest{Certificate: certificate})
		return err
	}
	must(t, deliver())

	s.keys[2].Edit(first, store.ConfigFile, "edition", "version")
	must(t, os.Remove(filepath.Join(s.dirs[0], keyName(1))))
	must(t, os.Remove(filepath.Join(s.dirs[0], "twice")))
	s.addKey()
	for _, d := range s.daemons {
		d.Signal(syscall.SIGHUP)
		d.AwaitLog("msg=reloaded")
	}
	d.AwaitLog("keys=3 failed=0")
	awaitMetric(t, s.daemons[1], `quorate_peer_up{key="key-2",peer="signer-1"}`, 1)
	must(t, s.sign(s.keys[3].Client()))
	if err := deliver(); err == nil || !strings.Contains(err.Error(), "no party of that key") {
		t.Errorf("a certificate for a key that has gone: %v", err)
	}
	if d.Metric(`quorate_mpc_signatures_total{key="key-0"}`) != 1 {
		t.Error("the reload disturbed a key that had not changed")
	}
	_, err = s.keys[3].Client().Sign(t.Context(), request.Input{Message: request.Bytes(nil)}, client.Options{With: []int{1, 2}})
	must(t, err)
	_, peak := d.Memory()
	t.Logf("with a pairwise run: %v bytes reserved, %d resident at most", d.Metric("quorate_memory_reserved_bytes"), peak)
	if status := daemontest.MustRun(t, "status", "--home", s.keys[3].Home(first)); !regexp.MustCompile(`of 0 attempts ready.*pairwise engine`).MatchString(status) {
		t.Errorf("the pairwise run has a pool:\n%s", status)
	}
	d.Stop()
}

func TestAReleasedClientCatchesUpThroughASharedPort(t *testing.T) {
	t.Parallel()
	releasetest.Each(t, func(t *testing.T, old releasetest.Release) {
		s := newSite(t, 2).start()
		for _, g := range s.keys {
			daemontest.MustRun(t, "refresh", "--home", g.Home(group.Signer(1)))
			old.MustRun(t, "sign", "--home", g.Home(group.Client), daemontest.File(t, []byte("m")))
		}
	})
}

func TestHomesThatCannotBeServedTogether(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	one, two := s.keys[0].Home(group.Signer(1)), s.keys[0].Home(group.Signer(2))
	for want, args := range map[string][]string{
		"give each home once": {"--home", one, "--home", one + "/"},
		"is itself a home":    {"--homes", one},
		"cannot read":         {"--homes", filepath.Join(one, "absent")},
		"no amount of memory": {"--homes", s.dirs[0], "--memory", "much"},
		"is for many homes":   {"--home", one, "--memory", "1GiB"},
	} {
		if out := daemontest.Run(t, append([]string{"serve"}, args...)...); out.Status != 2 || !strings.Contains(out.Stderr, want) {
			t.Errorf("%v gave %+v", args, out)
		}
	}
	d := daemontest.Current(t).Background(t, "serve", "--home", one, "--home", two, "--listen", s.keys[0].Address(group.Signer(1)))
	d.AwaitLog("two parties of one key cannot share a port")
}

func TestOneDaemonServesOtherProfilesOnTheirOwnPorts(t *testing.T) {
	t.Parallel()
	s, dir := &site{t: t}, t.TempDir()
	for _, profile := range []group.Profile{group.ProfileCoordinator, group.ProfileAsync} {
		g := daemontest.Keygen(t, profile, 2, 2)
		for _, p := range g.Manifest.Parties() {
			if profile == group.ProfileAsync && p.Role == group.RoleSigner {
				g.Edit(p, store.PolicyFile, "auto_approve = false", "auto_approve = true")
			}
			must(t, os.Symlink(g.Home(p), filepath.Join(dir, fmt.Sprint(profile, "-", p))))
		}
		s.keys = append(s.keys, g)
	}
	d := daemontest.ServeHomes(t, dir)
	for _, g := range s.keys {
		must(t, s.sign(g.Client()))
	}
	if d.Metric("quorate_memory_reserved_bytes") == 0 {
		t.Error("the servers' runs are outside the budget")
	}
	d.Stop()
}
