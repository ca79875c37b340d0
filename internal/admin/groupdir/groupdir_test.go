package groupdir

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
	"github.com/quorate/quorate/internal/protocol/ceremony"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func options() Options {
	return Options{NewPassphrase: func(bool) ([]byte, error) { return nil, nil }}
}

// newDir lays out a 2-of-3 group as keygen does.
func newDir(t *testing.T) (string, *group.Manifest) {
	t.Helper()
	dir := t.TempDir()
	dealt := grouptest.DealParams(t, mldsa.MLDSA44, group.Plan{Profile: group.ProfileCoordinator, Threshold: 2, Signers: 3})
	m := dealt.Manifest
	for _, secrets := range append(dealt.Secrets, &group.Secrets{Party: group.Client, Identity: grouptest.Identity(t)}) {
		home := must(store.Create(store.Dir(filepath.Join(dir, secrets.Party.String())), nil))
		check(t, config.Furnish(home, config.Layout{Party: secrets.Party, Peers: must(config.Loopback(m.Parties(), 9000))}))
		check(t, errors.Join(home.Stage(m, secrets), home.Activate(1, nil)))
	}
	check(t, keydir.WriteManifest(dir, m))
	return dir, m
}

// whole requires every party's home under its name, at the epoch in group.json,
// with a share of the key and addresses on which all agree.
func whole(t *testing.T, dir string, key *mldsa.PublicKey) *group.Manifest {
	t.Helper()
	m := must(group.ReadManifest(filepath.Join(dir, keydir.ManifestFile)))
	peers := must(config.Load(filepath.Join(dir, "client", store.ConfigFile))).Peers
	var indices []int
	var shares []mldsa.ShamirShare
	for _, party := range append(m.Parties(), group.Client) {
		home := must(store.Peek(store.Dir(filepath.Join(dir, party.String()))))
		check(t, home.Unlock(nil))
		epoch := must(home.Current())
		if epoch.Party != party || epoch.Manifest.Hash() != m.Hash() {
			t.Fatalf("%s is %s at epoch %d, and group.json is at %d", party, epoch.Party, epoch.Manifest.Epoch, m.Epoch)
		}
		if share := must(home.Secrets(epoch)).Share; share != nil {
			indices, shares = append(indices, share.Index), append(shares, share.Secret)
		}
		settings := must(config.Load(home.Path(store.ConfigFile)))
		if settings.Listen != peers[party] || len(settings.Peers) != len(m.Parties()) || settings.Peers[group.Signer(1)] != peers[group.Signer(1)] {
			t.Fatalf("%s listens on %q and knows %v, and the client knows %v", party, settings.Listen, settings.Peers, peers)
		}
	}
	check(t, key.CheckSecret(must(shamir.CombineSecret(indices, shares, m.Threshold))))
	if _, err := os.Stat(filepath.Join(dir, group.Signer(m.Signers()+1).String())); err == nil {
		t.Fatalf("epoch %d has %d signers, and the directory more", m.Epoch, m.Signers())
	}
	return m
}

// secretFiles lists the files that hold an epoch's secrets or an identity.
func secretFiles(t *testing.T, dir string) (names []string) {
	t.Helper()
	check(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(name, ".age") {
			names = append(names, name)
		}
		return err
	}))
	return names
}

// failing lets some writes, erasures and renames through, and fails all later ones.
type failing struct {
	store.Dir
	step func() error
}

func (f failing) Write(name string, data []byte) error {
	if err := f.step(); err != nil {
		return err
	}
	return f.Dir.Write(name, data)
}

func (f failing) Erase(name string) error {
	if _, err := os.Stat(f.Path(name)); err == nil {
		if err := f.step(); err != nil {
			return err
		}
	}
	return f.Dir.Erase(name)
}

func TestCrashAtEveryWrite(t *testing.T) {
	original, first := newDir(t)
	stride := int64(3)
	if os.Getenv("QUORATE_LONG") == "1" {
		stride = 1
	}
	reached := map[uint64]bool{}
	for allowed, renames := int64(0), false; ; allowed++ {
		if !renames && allowed%stride != 0 {
			continue
		}
		dir := t.TempDir()
		check(t, os.CopyFS(dir, os.DirFS(original)))
		var steps atomic.Int64
		step := func() error {
			if steps.Add(1) > allowed {
				return syscall.ENOSPC
			}
			return nil
		}
		o := options()
		o.files = func(path string) store.FS { return failing{store.Dir(path), step} }
		o.rename = func(from, to string) error {
			renames = true // From here on, no step is skipped.
			if err := step(); err != nil {
				return err
			}
			return os.Rename(from, to)
		}
		// One signer leaves, one is renumbered, and the coordinator is new.
		_, err := Reshare(t.Context(), dir, Change{Remove: []int{1}, Replace: []group.Party{group.Coordinator}}, o)
		if err != nil && !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("after %d steps: %v", allowed, err)
		}
		check(t, Settle(dir, nil))
		m := whole(t, dir, first.Key)
		reached[m.Epoch] = true
		if m.Epoch == 1 {
			// What the failure left pending goes with the next epoch.
			must(Refresh(t.Context(), dir, options()))
			m = whole(t, dir, first.Key)
		}
		if files := secretFiles(t, dir); len(files) != len(m.Parties())+1 {
			t.Fatalf("after %d steps, secrets are left in %q", allowed, files)
		}
		if _, statErr := os.Stat(filepath.Join(dir, workArea)); statErr == nil {
			t.Fatalf("after %d steps, the work area stays", allowed)
		}
		if err == nil {
			break
		}
	}
	if !reached[1] || !reached[2] {
		t.Errorf("the crashes left the epochs %v", reached)
	}
}

// A second name for a file shows whether its blocks were overwritten.
func TestErasedSharesAreOverwritten(t *testing.T) {
	dir, m := newDir(t)
	links := t.TempDir()
	for _, party := range m.Parties() {
		check(t, os.Link(filepath.Join(dir, party.String(), "epochs", "1", "secrets.age"), filepath.Join(links, party.String())))
	}
	must(Reshare(t.Context(), dir, Change{Signers: 2}, options()))
	for _, party := range m.Parties() {
		if data := must(os.ReadFile(filepath.Join(links, party.String()))); len(bytes.Trim(data, "\x00")) > 0 {
			t.Errorf("%s's old secrets are still on the disk", party)
		}
	}
}

func TestUnusableHomesAreReplaced(t *testing.T) {
	spoil := map[string]func(home string) error{
		"missing":         os.RemoveAll,
		"emptied":         func(home string) error { return errors.Join(os.RemoveAll(home), os.Mkdir(home, 0o700)) },
		"damaged share":   func(home string) error { return os.Truncate(filepath.Join(home, "epochs", "2", "secrets.age"), 100) },
		"damaged key":     func(home string) error { return os.Truncate(filepath.Join(home, "home.key"), 10) },
		"damaged marks":   func(home string) error { return os.Truncate(filepath.Join(home, "ceremony.json"), 10) },
		"damaged epoch":   func(home string) error { return os.Truncate(filepath.Join(home, "epochs", "2", "group.json"), 10) },
		"an older backup": func(home string) error { return errors.Join(os.RemoveAll(home), os.Rename(home+".bak", home)) },
	}
	for name, spoil := range spoil {
		t.Run(name, func(t *testing.T) {
			dir, first := newDir(t)
			home := filepath.Join(dir, "signer-2")
			check(t, os.CopyFS(home+".bak", os.DirFS(home)))
			must(Refresh(t.Context(), dir, options()))
			check(t, spoil(home))

			if _, err := Refresh(t.Context(), dir, options()); err == nil || !strings.Contains(err.Error(), "signer-2: ") {
				t.Errorf("a refresh gives %v", err)
			}
			result := must(Reshare(t.Context(), dir, Change{}, options()))
			if m := whole(t, dir, first.Key); m.Signers() != 3 || !strings.HasPrefix(result.Notes[0], "signer-2 is replaced") {
				t.Errorf("%d signers, and the notes %q", m.Signers(), result.Notes)
			}
		})
	}
}

func TestHomeThatWasAwayCatchesUp(t *testing.T) {
	dir, first := newDir(t)
	away := filepath.Join(t.TempDir(), "client")
	check(t, os.Rename(filepath.Join(dir, "client"), away))
	must(Reshare(t.Context(), dir, Change{Threshold: 3, Signers: 4}, options()))
	must(Refresh(t.Context(), dir, options()))
	check(t, os.Rename(away, filepath.Join(dir, "client")))
	must(Refresh(t.Context(), dir, options()))
	whole(t, dir, first.Key)
}

func TestConcurrentCommandsTakeTurns(t *testing.T) {
	dir, first := newDir(t)
	epochs := make([]uint64, 3)
	var wg sync.WaitGroup
	for i := range epochs {
		wg.Go(func() { epochs[i] = must(Refresh(t.Context(), dir, options())).Certificate.Manifest.Epoch })
	}
	wg.Wait()
	if slices.Sort(epochs); !slices.Equal(epochs, []uint64{2, 3, 4}) || whole(t, dir, first.Key).Epoch != 4 {
		t.Errorf("the refreshes made the epochs %v", epochs)
	}
}

func TestCancelledCeremonyLeavesTheEpoch(t *testing.T) {
	dir, first := newDir(t)
	ctx, cancel := context.WithCancel(t.Context())
	o := options()
	o.Progress = func(step string) {
		if step == ceremony.StepDeal.String() {
			cancel()
		}
	}
	if _, err := Reshare(ctx, dir, Change{Signers: 4}, o); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	if m := whole(t, dir, first.Key); m.Epoch != 1 || len(secretFiles(t, dir)) != 5 {
		t.Errorf("epoch %d, with secrets in %q", m.Epoch, secretFiles(t, dir))
	}
}

func TestANewcomerToAMixedGroupAsksForAPerson(t *testing.T) {
	dir, _ := newDir(t)
	path := filepath.Join(dir, "signer-3", store.PolicyFile)
	check(t, os.WriteFile(path, []byte("version = 1\n[sign]\napproval = \"person\"\n"), 0o600))
	must(Reshare(t.Context(), dir, Change{Replace: []group.Party{group.Signer(3)}}, options()))
	if !must(policy.Load(path)).AsksForPerson() {
		t.Error("the new signer-3 signs by itself")
	}
}
