package boltfile

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/quorate/quorate/internal/base/boltfile/boltfiletest"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newStore has small pages, so that a few rows make a deep tree.
func newStore(t *testing.T) Store {
	s := Store{Path: filepath.Join(boltfiletest.Dir(t), "test.db"), Format: "test"}
	db, err := bolt.Open(s.Path, 0o600, &bolt.Options{PageSize: 1024})
	must(t, err)
	must(t, db.Update(func(raw *bolt.Tx) error { return s.begin(raw, func(*Tx) error { return nil }) }))
	must(t, db.Close())
	must(t, os.Truncate(s.Path, 32<<10))
	return s
}

// churn makes n random changes in one commit, to s and to model.
func churn(t *testing.T, s Store, model map[string]string, random *rand.Rand, n, keys int) {
	must(t, s.Update(func(tx *Tx) error {
		for range n {
			key := fmt.Sprintf("%060d", random.IntN(keys))
			if got := tx.Get("rows", []byte(key)); string(got) != model[key] {
				t.Errorf("%s is %q", key, got)
			}
			if random.IntN(3) == 0 {
				delete(model, key)
				tx.Delete("rows", []byte(key))
				continue
			}
			model[key] = fmt.Sprintf("%0*d", 1<<random.IntN(11), random.Int())
			tx.Put("rows", []byte(key), []byte(model[key]))
		}
		return nil
	}))
}

func rows(s Store) (map[string]string, error) {
	all := map[string]string{}
	return all, s.View(func(tx *Tx) error {
		return tx.ForEach("rows", func(key, value []byte) error {
			all[string(key)] = string(value)
			return nil
		})
	})
}

func wantRows(t *testing.T, s Store, model map[string]string) {
	t.Helper()
	must(t, s.Verify())
	if got, err := rows(s); err != nil || !maps.Equal(got, model) {
		t.Fatalf("%d rows and %v, want %d rows", len(got), err, len(model))
	}
}

// A commit writes its pages, syncs, and then writes a meta page. A crash leaves
// the old meta pages with any of the new sectors.
func TestNeitherUseNorACrashIsDamage(t *testing.T) {
	s, model, random := newStore(t), map[string]string{}, rand.New(rand.NewPCG(1, 2))
	crashed := Store{Path: s.Path + ".crashed", Format: s.Format}
	for range 150 {
		before, err := os.ReadFile(s.Path)
		must(t, err)
		old := maps.Clone(model)
		churn(t, s, model, random, 1<<random.IntN(8), 300)
		wantRows(t, s, model)
		image, err := os.ReadFile(s.Path)
		must(t, err)
		for at := 0; at < len(before); at += 512 {
			if at < 2048 || random.IntN(2) == 0 {
				copy(image[at:], before[at:][:512])
			}
		}
		must(t, os.WriteFile(crashed.Path, image, 0o600))
		churn(t, crashed, old, random, 1, 300)
		wantRows(t, crashed, old)
	}
}

func TestDamageIsReportedOrHarmless(t *testing.T) {
	s, model, random := newStore(t), map[string]string{}, rand.New(rand.NewPCG(3, 4))
	for range 12 {
		churn(t, s, model, random, 4, 24)
	}
	for damage, path := range boltfiletest.Damaged(t, s.Path) {
		s.Path = path
		intact := s.Verify() == nil
		judge := func(what string, right bool, err error) {
			if err == nil && !right || err != nil && (intact || !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrFormat)) {
				t.Fatalf("%s: %s is right: %t, with %v; Verify passed: %t", damage, what, right, err, intact)
			}
		}
		got, err := rows(s)
		judge("ForEach", maps.Equal(got, model), err)
		right := true
		err = s.View(func(tx *Tx) error {
			for key, value := range model {
				if string(tx.Get("rows", []byte(key))) != value && tx.err == nil {
					right = false
				}
				tx.err = nil
			}
			return nil
		})
		judge("Get", right, err)
	}
}

func TestAKeyThatChangedIsNotAbsent(t *testing.T) {
	for _, changed := range []string{"key-4", "key-6"} {
		s := newStore(t)
		must(t, s.Update(func(tx *Tx) error { tx.Put("rows", []byte("key-5"), nil); return nil }))
		image, err := os.ReadFile(s.Path)
		must(t, err)
		must(t, os.WriteFile(s.Path, bytes.ReplaceAll(image, []byte("key-5"), []byte(changed)), 0o600))
		if err := s.View(func(tx *Tx) error { tx.Get("rows", []byte("key-5")); return nil }); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: got %v", changed, err)
		}
	}
}

func TestARowThatVanishedWholeIsMissed(t *testing.T) {
	s := newStore(t)
	must(t, s.Update(func(tx *Tx) error { tx.Put("rows", []byte("a"), nil); return nil }))
	must(t, s.Update(func(tx *Tx) error { return tx.bucket.Delete(Table("rows").key([]byte("a"))) }))
	if _, err := rows(s); !errors.Is(err, ErrDamaged) || !errors.Is(s.Verify(), ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

func TestNoWriterTakesAPageInUseForFree(t *testing.T) {
	s, random := newStore(t), rand.New(rand.NewPCG(5, 6))
	model := map[string]string{}
	for _, n := range []int{200, 20, 2} {
		churn(t, s, model, random, n, 1000)
	}
	f, err := Open(s.Path, true)
	must(t, err)
	must(t, errors.Join(f.CheckAll(), f.Close()))
	image, err := os.ReadFile(s.Path)
	must(t, err)
	list := image[f.pages.list[0]*f.pages.size:]
	native.PutUint16(list[10:], 1)
	for id := range f.pages.used {
		native.PutUint64(list[headerSize:], id)
		must(t, os.WriteFile(s.Path, image, 0o600))
		if _, err := Open(s.Path, false); !errors.Is(err, ErrDamaged) {
			t.Fatalf("page %d: got %v", id, err)
		}
	}
}

func TestAWriteReadsFewPagesOfALargeFile(t *testing.T) {
	s := newStore(t)
	must(t, s.Update(func(tx *Tx) error {
		for i := range 20_000 {
			tx.Put("rows", fmt.Appendf(nil, "%05d", i), make([]byte, 200))
		}
		return nil
	}))
	must(t, s.Update(func(tx *Tx) error {
		for i := 0; i < 20_000; i += 50 { // which leaves free pages all over the file
			tx.Put("rows", fmt.Appendf(nil, "%05d", i), make([]byte, 200))
		}
		return nil
	}))
	must(t, s.Update(func(*Tx) error { return nil }))
	must(t, s.Update(func(tx *Tx) error {
		tx.Put("rows", []byte("12345+"), nil)
		if p := tx.file.pages; len(p.used) > 100 || p.count < 5000 {
			t.Errorf("it read %d of %d pages", len(p.used), p.count)
		}
		return nil
	}))
}
