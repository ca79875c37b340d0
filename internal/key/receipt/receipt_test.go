package receipt

import (
	"bytes"
	"encoding/pem"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fixture is a receipt of format 1, for two signers of a 2-of-2 group.
func fixture(t testing.TB) ([]byte, *group.Manifest) {
	file, err := os.ReadFile("testdata/v1.receipt")
	check(t, err)
	m, err := group.ReadManifest("testdata/group.json")
	check(t, err)
	return file, m
}

func TestFormat1Opens(t *testing.T) {
	file, m := fixture(t)
	saved := append([]byte("\xef\xbb\xbfFor the auditor:\r\n"), bytes.ReplaceAll(file, []byte("\n"), []byte("\r\n"))...)
	for _, file := range [][]byte{file, saved} {
		r, err := Open(file, m, nil)
		check(t, err)
		if !r.Complete() || r.Statements[0].Name != "Ada" || r.Statements[1].Signer != 2 || r.Request.Name != "file" {
			t.Fatalf("got %+v", r)
		}
	}
}

func TestAnAlteredReceiptIsRefused(t *testing.T) {
	file, m := fixture(t)
	block, _ := pem.Decode(file)
	for i := 0; i < len(block.Bytes); i += 257 {
		block.Bytes[i] ^= 1
		if _, err := Open(pem.EncodeToMemory(block), m, nil); err == nil {
			t.Errorf("byte %d does not count", i)
		}
		block.Bytes[i] ^= 1
	}
}

// A forger has a true receipt, and makes identities and manifests at will.
func TestAForgedManifestIsRefused(t *testing.T) {
	file, first := fixture(t)
	r, err := Open(file, first, nil)
	check(t, err)
	next := func(m *group.Manifest, ids ...*group.Identity) *group.Manifest {
		parts := *m
		parts.Epoch, parts.Previous, parts.Members = m.Epoch+1, m.Hash(), slices.Clone(m.Members)
		for i, id := range ids {
			parts.Members[i].Identity = id.Public()
		}
		m, err := group.NewManifest(parts)
		check(t, err)
		return m
	}
	second := next(first)
	third := next(second)
	if _, err := Open(file, third, nil); !errors.Is(err, ErrGap) {
		t.Fatalf("with no second manifest: %v", err)
	}
	_, err = Open(file, third, slices.Values([]*group.Manifest{first, second}))
	check(t, err)

	ids := []*group.Identity{grouptest.Identity(t), grouptest.Identity(t), grouptest.Identity(t)}
	r.Manifest, r.Request.Client = next(first, ids[:2]...), ids[2].Public()
	for i := range r.Statements {
		data, err := Statement{Signer: i + 1, Time: time.Now(), Person: true}.Sign(r.Manifest, r.Request.Hash(), ids[i])
		check(t, err)
		r.Statements[i], err = OpenStatement(r.Manifest, r.Request.Hash(), data)
		check(t, err)
	}
	forged, err := r.Seal(ids[2])
	check(t, err)
	_, err = Open(forged, r.Manifest, nil)
	check(t, err)
	for _, trusted := range []*group.Manifest{first, second, third} {
		if _, err := Open(forged, trusted, slices.Values([]*group.Manifest{r.Manifest, next(r.Manifest), second})); err == nil {
			t.Errorf("it passes in epoch %d", trusted.Epoch)
		}
	}

	// The client can seal anything, and it proves nothing.
	for want, cheat := range map[string]func(r *Receipt){
		"repeated":        func(r *Receipt) { r.Statements[1] = r.Statements[0] },
		"altered, forged": func(r *Receipt) { s := *r.Statements[0]; s.Person = false; r.Statements[0] = &s },
		"another request": func(r *Receipt) { q := *r.Request; q.Reason = "another"; r.Request = &q },
		"not the group's": func(r *Receipt) { r.Signature = make([]byte, len(r.Signature)) },
		"no signer's":     func(r *Receipt) { r.Statements = nil },
	} {
		bad := *r
		bad.Statements = slices.Clone(r.Statements)
		cheat(&bad)
		file, err := bad.Seal(ids[2])
		check(t, err)
		if _, err := Open(file, r.Manifest, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzOpen(f *testing.F) {
	file, m := fixture(f)
	block, _ := pem.Decode(file)
	f.Add(block.Bytes)
	f.Fuzz(func(t *testing.T, data []byte) {
		_, err := Open(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: data}), m, nil)
		if (err == nil) != bytes.Equal(data, block.Bytes) {
			t.Fatalf("got %v", err)
		}
	})
}
