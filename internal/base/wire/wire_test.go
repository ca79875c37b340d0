package wire

import (
	"bytes"
	"errors"
	"strings"
	"testing"
)

func sample(version uint8) []byte {
	return new(Writer).Header("sample", version).Bool(true).Uint64(9).String("text").Finish()
}

func recode(b []byte) ([]byte, error) {
	r := NewReader(b)
	r.Header("sample", 1)
	out := new(Writer).Header("sample", 1).Bool(r.Bool()).Uint64(r.Uint64()).String(r.String(8)).Finish()
	return out, r.Finish()
}

func TestCutOrPaddedRecordsAreRefused(t *testing.T) {
	good := sample(1)
	if _, err := recode(good); err != nil {
		t.Fatal(err)
	}
	for n := range good {
		if _, err := recode(good[:n]); !errors.Is(err, ErrMalformed) {
			t.Errorf("%d bytes: %v", n, err)
		}
	}
	if _, err := recode(append(good, 0)); !errors.Is(err, ErrMalformed) {
		t.Errorf("padded: %v", err)
	}
}

func TestNewerVersionIsNamed(t *testing.T) {
	if _, err := recode(sample(2)); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("got %v", err)
	}
}

func FuzzEncodingIsUnique(f *testing.F) {
	f.Add(sample(1))
	f.Add(bytes.Replace(sample(1), []byte{1, 1}, []byte{1, 2}, 1))
	f.Fuzz(func(t *testing.T, b []byte) {
		if out, err := recode(b); err == nil && !bytes.Equal(out, b) {
			t.Errorf("%x and %x encode one value", b, out)
		}
	})
}
