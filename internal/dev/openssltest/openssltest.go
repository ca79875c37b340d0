// Package openssltest lets tests run an OpenSSL that knows ML-DSA (3.5 or later).
package openssltest

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/vectors"
)

// Find looks for one in QUORATE_OPENSSL, where .ci/run installs it, and on PATH.
func Find(t testing.TB) (path string, ok bool) {
	t.Helper()
	installed := filepath.Join(vectors.Root(t), ".tools", "openssl", "bin", "openssl")
	for _, name := range []string{os.Getenv("QUORATE_OPENSSL"), installed, "openssl"} {
		path, err := exec.LookPath(name)
		if err != nil {
			continue
		}
		out, err := exec.CommandContext(t.Context(), path, "list", "-signature-algorithms").Output()
		if err == nil && strings.Contains(string(out), "ML-DSA-65") {
			return path, true
		}
	}
	return "", false
}

// Path is Find, but skips the test without OpenSSL, or fails it under CI.
func Path(t testing.TB) string {
	t.Helper()
	path, ok := Find(t)
	if !ok {
		vectors.Missing(t, "OpenSSL 3.5 or later (put it on PATH or set QUORATE_OPENSSL)")
	}
	return path
}

// Try runs OpenSSL in dir and returns all that it printed.
func Try(t testing.TB, dir string, args ...string) (string, error) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), Path(t), args...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	return string(out), err
}

// Run is Try, but fails the test if OpenSSL does.
func Run(t testing.TB, dir string, args ...string) string {
	t.Helper()
	out, err := Try(t, dir, args...)
	if err != nil {
		t.Fatalf("openssl %s: %v\n%s", strings.Join(args, " "), err, out)
	}
	return out
}
