// Package boltfiletest damages bbolt files in every small way.
package boltfiletest

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"testing"
)

// Damaged yields the path of a copy of the file at path, again and again: cut
// at each half page, with each page zeroed, and with one bit flipped. The caller
// may write to the copy.
//
// With QUORATE_LONG set it flips every bit below the file's high-water mark.
// Otherwise it flips one in each of the first 96 bytes of a page, where the
// structure is, and in every 61st byte after those.
func Damaged(t *testing.T, path string) iter.Seq2[string, string] {
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	image, err := os.ReadFile(path)
	must(err)
	page := int(binary.NativeEndian.Uint32(image[24:]))
	image = image[:page*int(max(binary.NativeEndian.Uint64(image[56:]), binary.NativeEndian.Uint64(image[page+56:])))]
	every := os.Getenv("QUORATE_LONG") != ""
	return func(yield func(damage, path string) bool) {
		f, err := os.Create(filepath.Join(Dir(t), filepath.Base(path)))
		must(err)
		defer func() { must(f.Close()) }()
		tried := 0
		try := func(data []byte, format string, at int) bool {
			_, err := f.WriteAt(data, 0)
			must(err)
			must(f.Truncate(int64(len(data))))
			tried++
			return yield(fmt.Sprintf(format, at), f.Name())
		}
		for at := 0; at < len(image); at += page {
			zeroed := bytes.Clone(image)
			clear(zeroed[at:][:page])
			if !try(zeroed, "zeros at %d", at) || !try(image[:at], "cut at %d", at) || !try(image[:at+page/2], "cut at %d", at+page/2) {
				return
			}
		}
		for bit := range 8 * len(image) {
			at := bit / 8
			if !every && (at%page >= 96 && at%61 != 0 || bit%8 != (at/page+at%8+at/8)%8) {
				continue
			}
			image[at] ^= 1 << (bit % 8)
			more := try(image, "bit %d flipped", bit)
			image[at] ^= 1 << (bit % 8)
			if !more {
				return
			}
		}
		t.Logf("%d damaged copies of %d bytes", tried, len(image))
	}
}

// Dir is t.TempDir, but in memory where the system offers that, so that syncs are free.
func Dir(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "quorate-test")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}
