package witness

import (
	"bytes"
	"testing"

	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
)

// fixture returns a head from a file of format 1, with its manifest.
func fixture(t testing.TB) (*Head, *group.Manifest) {
	home, err := store.Peek(store.Dir("testdata/v1"))
	if err != nil {
		t.Fatal(err)
	}
	heads, err := In(home, 1).All()
	if err != nil || len(heads) != 1 {
		t.Fatalf("%d heads: %v", len(heads), err)
	}
	m, err := group.ReadManifest("testdata/v1/group.json")
	if err != nil {
		t.Fatal(err)
	}
	return heads[0], m
}

func TestFormat1Opens(t *testing.T) {
	h, m := fixture(t)
	if err := h.Verify(m, group.Signer(1)); err != nil || h.Name != "Ada" || h.Size != 2 {
		t.Fatalf("got %+v: %v", h.Claim, err)
	}
	for _, name := range []string{"a\nb", "a\x1b[2J", "a\u202eb", `a" signer-2 "b`, " a", "\xff"} {
		h.Name = name
		if _, err := ParseHead(h.Marshal()); err == nil {
			t.Errorf("a member may be called %q", name)
		}
	}
}

func FuzzHead(f *testing.F) {
	good, m := fixture(f)
	f.Add(good.Marshal())
	f.Fuzz(func(t *testing.T, data []byte) {
		h, err := ParseHead(data)
		if err == nil && (!bytes.Equal(h.Marshal(), data) || h.Verify(m, h.Party) == nil && !bytes.Equal(data, good.Marshal())) {
			t.Fatalf("took %+v", h.Claim)
		}
	})
}
