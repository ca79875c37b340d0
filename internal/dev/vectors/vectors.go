// Package vectors lets tests read public test data, which is kept outside the
// repository: in the directory that QUORATE_VECTORS names, or else in
// shared/vectors beside the checkout.
package vectors

import (
	"bytes"
	"compress/gzip"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Missing skips a test that lacks something from outside, or fails it under CI.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("missing under CI: %s", what)
	}
	t.Skipf("missing: %s", what)
}

// Root returns the top of the checkout.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	for {
		if _, err := os.Stat(filepath.Join(dir, "quorate.go")); err == nil {
			return dir
		}
		if dir == filepath.Dir(dir) {
			t.Fatal("the test runs outside the checkout")
		}
		dir = filepath.Dir(dir)
	}
}

// Program returns an outside program that .ci/run puts in .tools/DIR/bin, or else one on PATH.
func Program(t testing.TB, dir, name string) string {
	t.Helper()
	for _, candidate := range []string{filepath.Join(Root(t), ".tools", dir, "bin", name), name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, name+" (see docs/testing.md)")
	return ""
}

// Path returns the path of a file or directory such as "acvp/keyGen.json.gz".
func Path(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv("QUORATE_VECTORS")
	if dir == "" {
		dir = filepath.Join(Root(t), "..", "shared", "vectors")
	}
	path := filepath.Join(dir, filepath.FromSlash(name))
	if _, err := os.Stat(path); err != nil {
		Missing(t, "test vectors at "+path+" (set QUORATE_VECTORS; see docs/testing.md)")
	}
	return path
}

// Read returns a file's contents, decompressed if its name ends in .gz.
func Read(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(Path(t, name))
	if err != nil {
		t.Fatal(err)
	}
	if !strings.HasSuffix(name, ".gz") {
		return data
	}
	z, err := gzip.NewReader(bytes.NewReader(data))
	if err == nil {
		data, err = io.ReadAll(z)
	}
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return data
}
