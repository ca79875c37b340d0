package inspect

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/admin/keygen"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/pki/keyfile"
)

// newDir makes a key directory that also holds the whole key, and returns the
// start of each secret in it.
func newDir(t testing.TB) (dir string, secrets [][]byte) {
	t.Helper()
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	dir = t.TempDir()
	key, err := mldsa.GenerateKey(mldsa.MLDSA44, rand.Reader)
	must(err)
	_, err = keygen.Run(t.Context(), dir, keygen.Options{Plan: group.Plan{Profile: group.ProfileCoordinator, Threshold: 2, Signers: 2}, Import: key})
	must(err)
	whole, err := keyfile.PrivatePEM(key)
	must(err)
	must(os.WriteFile(filepath.Join(dir, "whole.pem"), whole, 0o600))
	home, err := store.Open(store.Dir(filepath.Join(dir, "signer-1")))
	must(err)
	must(home.Unlock(nil))
	e, err := home.Current()
	must(err)
	s, err := home.Secrets(e)
	must(err)
	homeKey, err := home.ReadFile("home.key")
	must(err)
	return dir, [][]byte{whole[300:312], homeKey[25:37], s.Identity.Seed()[:12], s.Share.Secret.Pack(nil)[:12]}
}

func TestEveryFileIsKnownAndNoSecretShows(t *testing.T) {
	dir, secrets := newDir(t)
	files := 0
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() && strings.Contains(path, "epochs") {
			return err
		}
		r, err := Path(path)
		if err != nil {
			return err
		}
		files++
		text := fmt.Sprint(r.Kind, r.Lines())
		for _, s := range secrets {
			for _, form := range []string{string(s), hex.EncodeToString(s), base64.StdEncoding.EncodeToString(s)} {
				if strings.Contains(text, form) {
					t.Errorf("the report on %s holds a secret", path)
				}
			}
		}
		return nil
	})
	if err != nil || files < 30 {
		t.Errorf("%d files, %v", files, err)
	}
}

func FuzzContents(f *testing.F) {
	dir, _ := newDir(f)
	for _, name := range []string{"public.pem", "whole.pem", "group.json", "signer-1/home.key", "signer-1/epochs/1/secrets.age"} {
		data, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if r, err := contents(bytes.Clone(data)); err == nil && r.Kind == "" {
			t.Error("a report has no kind")
		}
	})
}
