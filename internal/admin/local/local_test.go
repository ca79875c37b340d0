package local_test

import (
	"crypto/mldsa"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/admin/keygen"
	"github.com/quorate/quorate/internal/admin/local"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newGroup(t *testing.T, passphrase []byte) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "keys")
	plan := group.Plan{Profile: group.ProfileCoordinator, Threshold: 2, Signers: 3}
	_, err := keygen.Run(t.Context(), dir, keygen.Options{Plan: plan, Passphrase: passphrase})
	must(t, err)
	return dir
}

// sign opens the directory, signs a message of several chunks, and closes it.
func sign(t *testing.T, dir string, o local.Options, with ...int) ([]int, error) {
	t.Helper()
	c, err := local.Open(dir, o)
	if err != nil {
		return nil, err
	}
	defer func() { must(t, c.Close()) }()
	message := make([]byte, 700_000)
	result, err := c.Sign(t.Context(), request.Input{Message: request.Bytes(message)}, client.Options{With: with})
	if err != nil {
		return nil, err
	}
	must(t, mldsa.Verify(c.Manifest().Key.Std(), message, result.Signature, nil))
	return result.Signers, nil
}

func TestSignsFromTheHomesPresent(t *testing.T) {
	dir := newGroup(t, nil)
	for _, name := range []string{"client", "signer-1", "group.json", "signer-2/config.toml"} {
		must(t, os.RemoveAll(filepath.Join(dir, name)))
	}
	if signers, err := sign(t, dir, local.Options{}); err != nil || !slices.Equal(signers, []int{2, 3}) {
		t.Fatalf("signed by %v, %v", signers, err)
	}
	var events []audit.Event
	for record, err := range audit.Read(filepath.Join(dir, "signer-3", store.AuditFile)) {
		must(t, err)
		events = append(events, record.Event)
	}
	if !slices.Equal(events, []audit.Event{audit.Allowed, audit.Done}) {
		t.Fatalf("the audit log has %v", events)
	}

	must(t, os.RemoveAll(filepath.Join(dir, "signer-2")))
	_, err := sign(t, dir, local.Options{})
	if !errors.Is(err, fault.ErrNoQuorum) || fault.ExitStatus(err) != 1 || !strings.Contains(err.Error(), "signer-1, signer-2: its home is not in the directory") {
		t.Fatalf("got %v", err)
	}
}

func TestOnlyTheHomesNeededAreUnlocked(t *testing.T) {
	dir := newGroup(t, []byte("right"))
	var asked []string
	o := local.Options{Passphrase: func(home string) ([]byte, error) {
		if asked = append(asked, filepath.Base(home)); filepath.Base(home) == "signer-2" {
			return []byte("wrong"), nil
		}
		return []byte("right"), nil
	}}
	must(t, os.RemoveAll(filepath.Join(dir, "client")))
	_, err := sign(t, dir, o, 2, 3)
	if slices.Sort(asked); !slices.Equal(slices.Compact(asked), []string{"coordinator", "signer-2", "signer-3"}) {
		t.Errorf("asked for %v", asked)
	}
	if !errors.Is(err, store.ErrPassphrase) || fault.ExitStatus(err) != 2 {
		t.Fatalf("got %v", err)
	}
}

func TestHomesThatDoNotBelong(t *testing.T) {
	other := newGroup(t, nil)
	for text, from := range map[string]func(dir string) string{
		"belongs to another group": func(string) string { return filepath.Join(other, "signer-1") },
		"is the home of signer-3":  func(dir string) string { return filepath.Join(dir, "signer-3") },
	} {
		dir := newGroup(t, nil)
		must(t, os.RemoveAll(filepath.Join(dir, "signer-1")))
		must(t, os.CopyFS(filepath.Join(dir, "signer-1"), os.DirFS(from(dir))))
		if _, err := sign(t, dir, local.Options{}, 1, 2); fault.ExitStatus(err) != 2 || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want %q", err, text)
		}
		var warnings []error
		_, err := sign(t, dir, local.Options{Warn: func(err error) { warnings = append(warnings, err) }})
		if err != nil || len(warnings) != 1 || !strings.Contains(warnings[0].Error(), text) {
			t.Errorf("got %v with warnings %v", err, warnings)
		}
	}
	for dir, text := range map[string]string{
		filepath.Join(other, "client"): "one party's home", t.TempDir(): "holds no group.json", filepath.Join(other, "none"): "cannot read",
	} {
		if _, err := local.Open(dir, local.Options{}); fault.ExitStatus(err) != 2 || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want %q", err, text)
		}
	}
}
