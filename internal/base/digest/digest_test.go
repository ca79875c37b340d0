package digest

import (
	"crypto/sha3"
	"strings"
	"testing"
)

func TestFieldBoundariesChangeTheDigest(t *testing.T) {
	seen := map[Digest]bool{}
	for i, d := range []Digest{
		Of("t", []byte("ab"), []byte("c")),
		Of("t", []byte("a"), []byte("bc")),
		Of("t", []byte("abc")),
		Of("t", []byte("abc"), nil),
		Of("ta", []byte("bc")),
		Of("u", []byte("abc")),
	} {
		if seen[d] {
			t.Errorf("input %d collides with an earlier one", i)
		}
		seen[d] = true
	}
}

func TestEncodingIsAsDocumented(t *testing.T) {
	const zeros = "\x00\x00\x00\x00\x00\x00\x00"
	input := zeros + "\x09quorate/1" + zeros + "\x03tag" + zeros + "\x02hi" + zeros + "\x08" + zeros + "\x07"
	want := Digest(sha3.SumSHAKE256([]byte(input), Size))
	if got := New("tag").String("hi").Uint(7).Sum(); !got.Equal(want) {
		t.Errorf("got %s, want %s", got, want)
	}
}

func FuzzUnmarshalText(f *testing.F) {
	f.Add(strings.ToUpper(Of("x").String()))
	f.Add("abc")
	f.Fuzz(func(t *testing.T, s string) {
		var d Digest
		if err := d.UnmarshalText([]byte(s)); err == nil && d.String() != strings.ToLower(s) {
			t.Errorf("%q read as %s", s, d)
		}
	})
}
