//go:build linux

package manykeys

import (
	"crypto/mldsa"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/quorate/quorate/internal/admin/keygen"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
)

func TestMain(m *testing.M) { daemontest.Main(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A site is three machines, each with one signer of every mpc 2-of-3 key.
type site struct {
	t       testing.TB
	port    int
	dirs    [3]string
	daemons [3]*daemontest.Daemon
	keys    []*daemontest.Group
}

func newSite(t testing.TB, keys int) *site {
	s := &site{t: t, port: daemontest.FreePorts(t, 5), dirs: [3]string{t.TempDir(), t.TempDir(), t.TempDir()}}
	for range keys {
		s.addKey()
	}
	return s
}

func keyName(k int) string { return fmt.Sprint("key-", k) }

func (s *site) addKey() {
	dir := filepath.Join(s.t.TempDir(), "keys")
	_, err := keygen.Run(s.t.Context(), dir, keygen.Options{Plan: group.Plan{Profile: group.ProfileMPC, Threshold: 2, Signers: 3}, BasePort: s.port})
	must(s.t, err)
	g := daemontest.Open(s.t, dir)
	for i, homes := range s.dirs {
		must(s.t, os.Symlink(g.Home(group.Signer(i+1)), filepath.Join(homes, keyName(len(s.keys)))))
	}
	s.keys = append(s.keys, g)
}

func (s *site) start() *site {
	for i, dir := range s.dirs {
		s.daemons[i] = daemontest.ServeHomes(s.t, dir)
	}
	return s
}

func (s *site) sign(c *client.Client) error {
	message := []byte("release 1.0")
	result, err := c.Sign(s.t.Context(), request.Input{Message: request.Bytes(message)}, client.Options{})
	if err != nil {
		return err
	}
	return mldsa.Verify(c.Manifest().Key.Std(), message, result.Signature, nil)
}
