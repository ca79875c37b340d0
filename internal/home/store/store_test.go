package store_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/home/store/storetest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func given(passphrase string) store.Passphrase {
	return func(string) ([]byte, error) { return []byte(passphrase), nil }
}

func newHome(t *testing.T, files store.FS, passphrase []byte) (*store.Home, *group.Dealt) {
	t.Helper()
	d := grouptest.Deal(t, group.ProfileCoordinator, 2, 2)
	h, err := store.Create(files, passphrase)
	must(t, err)
	must(t, h.Stage(d.Manifest, d.Secrets[0]), h.Activate(1, nil))
	return h, d
}

func atEpoch(t *testing.T, n uint64) (*group.Manifest, *group.Secrets) {
	t.Helper()
	d := grouptest.Deal(t, group.ProfileMPC, 2, 2)
	parts := *d.Manifest
	parts.Epoch = n
	m, err := group.NewManifest(parts)
	must(t, err)
	return m, d.Secrets[1]
}

func load(files store.FS, ask store.Passphrase) (*store.Epoch, *group.Secrets, error) {
	h, err := store.Open(files)
	if err != nil {
		return nil, nil, err
	}
	if err := h.Unlock(ask); err != nil {
		return nil, nil, err
	}
	e, err := h.Current()
	if err != nil {
		return nil, nil, err
	}
	s, err := h.Secrets(e)
	return e, s, err
}

func TestAHomeOnDiskIsPrivateAndHoldsNoPlainSecret(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "home")
	_, d := newHome(t, store.Dir(dir), []byte("right"))
	share := d.Secrets[0].Share
	secrets := [][]byte{share.Secret.Pack(nil)[:24], share.Seeds[1][:], d.Secrets[0].Identity.Seed(), []byte("AGE-SECRET-KEY")}
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		must(t, err)
		info, err := entry.Info()
		if err == nil && runtime.GOOS != "windows" && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		data, _ := os.ReadFile(path)
		if slices.ContainsFunc(secrets, func(s []byte) bool { return bytes.Contains(data, s) }) {
			t.Errorf("%s holds a plain secret", path)
		}
		return err
	}))
	if _, _, err := load(store.Dir(dir), given("wrong")); !errors.Is(err, store.ErrPassphrase) {
		t.Errorf("got %v", err)
	}
	if _, err := store.Create(store.Dir(dir), nil); err == nil {
		t.Error("a home was overwritten")
	}
	answers := []string{"right", "typo"}
	_, _, err := load(store.Dir(dir), func(string) ([]byte, error) {
		defer func() { answers = answers[:len(answers)-1] }()
		return []byte(answers[len(answers)-1]), nil
	})
	must(t, err)
}

func TestEveryCutOrAlteredFileIsNamed(t *testing.T) {
	good := new(storetest.MemFS)
	newHome(t, good, nil)
	for name, data := range good.Files() {
		if len(data) == 0 {
			continue
		}
		flipped := bytes.Clone(data)
		flipped[len(data)*2/5] ^= 1
		for how, bad := range map[string][]byte{"cut": data[:len(data)/2], "altered": flipped, "missing": nil} {
			files := good.Clone()
			must(t, files.Write(name, bad))
			if bad == nil {
				must(t, files.Erase(name))
			}
			_, _, err := load(files, nil)
			if !errors.Is(err, store.ErrDamaged) || fault.ExitStatus(err) != 2 {
				t.Errorf("%s %s: got %v", how, name, err)
			}
		}
	}
}

func TestACrashAtAnyWriteLeavesAnEpochWithItsShare(t *testing.T) {
	base := new(storetest.MemFS)
	newHome(t, base, nil)
	abandoned, abandonedSecrets := atEpoch(t, 2)
	next, nextSecrets := atEpoch(t, 3)
	for steps, done := 0, false; !done; steps++ {
		files := base.Clone()
		h, err := store.Open(files)
		must(t, err)
		must(t, h.Unlock(nil), h.Stage(abandoned, abandonedSecrets))
		left := steps
		files.SetFault(func(string) error {
			if left--; left < 0 {
				return errors.New("crash")
			}
			return nil
		})
		done = h.Stage(next, nextSecrets) == nil && h.Activate(3, []byte("certificate")) == nil
		files.SetFault(nil)
		e, _, err := load(files, nil)
		must(t, err)
		for name := range files.Files() {
			if e.Manifest.Epoch == 3 && strings.HasSuffix(name, ".age") && !strings.HasPrefix(name, "epochs/3/") {
				t.Errorf("after %d steps, %s outlives its epoch", steps, name)
			}
		}
		if done && e.Manifest.Epoch != 3 {
			t.Error("the new epoch did not begin")
		}
	}
}

func TestOneManifestANumberAndHigherEpochsStayPending(t *testing.T) {
	h, _ := newHome(t, new(storetest.MemFS), nil)
	must(t, h.Stage(atEpoch(t, 2)), h.Stage(atEpoch(t, 5)))
	if h.Stage(atEpoch(t, 2)) == nil || h.Activate(4, nil) == nil {
		t.Error("an epoch was replaced, or begun without being staged")
	}
	must(t, h.Activate(2, []byte("certificate")))
	if pending, err := h.Pending(); err != nil || !slices.Equal(pending, []uint64{5}) {
		t.Errorf("pending %v, %v", pending, err)
	}
}

func TestAStrayEpochErasesNothing(t *testing.T) {
	files := new(storetest.MemFS)
	newHome(t, files, nil)
	must(t, files.Write("epochs/9/certificate", nil))
	if _, _, err := load(files, nil); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("got %v", err)
	}
	must(t, files.Erase("epochs/9"))
	_, _, err := load(files, nil)
	must(t, err)
}

func TestSealedSecretsKeepTheirNames(t *testing.T) {
	files := new(storetest.MemFS)
	h, _ := newHome(t, files, nil)
	must(t, h.Seal("a", []byte("one")), files.Write("sealed/b.age", files.Files()["sealed/a.age"]))
	if _, err := h.Unseal("b"); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("a renamed secret: %v", err)
	}
	must(t, h.EraseSealed("b"))
	if names, err := h.ListSealed(""); err != nil || !slices.Equal(names, []string{"a"}) || h.Seal("../x", nil) == nil {
		t.Errorf("got %v, %v", names, err)
	}
}

func TestVersion1HomeOpens(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/v1/signer-1")))
	e, s, err := load(store.Dir(dir), given("fixture"))
	must(t, err)
	if e.Party != group.Signer(1) || s.Share.Check(e.Manifest) != nil {
		t.Errorf("opened as %s", e.Party)
	}
	must(t, os.WriteFile(filepath.Join(dir, "home.json"), []byte(`{"format":"quorate-home","version":2}`), 0o600))
	if _, err := store.Open(store.Dir(dir)); err == nil || !strings.Contains(err.Error(), "newer quorate") {
		t.Errorf("got %v", err)
	}
}

func TestAPartyThatLeavesKeepsNoSecret(t *testing.T) {
	files := new(storetest.MemFS)
	h, _ := newHome(t, files, nil)
	next, _ := atEpoch(t, 2)
	must(t, h.Seal("one-time", []byte("key")), h.Stage(next, nil), h.Activate(2, []byte("certificate")))
	for name := range files.Files() {
		if strings.HasSuffix(name, ".age") {
			t.Errorf("%s is left", name)
		}
	}
	if _, err := h.Identity(); !errors.Is(err, store.ErrLeft) {
		t.Errorf("got %v", err)
	}
}
