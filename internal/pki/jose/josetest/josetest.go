// Package josetest lets tests check a JWS with npm's @noble/post-quantum.
package josetest

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/dev/vectors"
)

// NobleVerifies reports noble's verdict on a JWS under a JWK. Without noble it
// skips the test, or fails it under CI.
func NobleVerifies(t testing.TB, jwk, jws []byte) bool {
	t.Helper()
	project := filepath.Join(vectors.Root(t), "internal", "pki", "jose", "testdata", "noble")
	node, nodeErr := exec.LookPath("node")
	if _, err := os.Stat(filepath.Join(project, "node_modules", "@noble", "post-quantum")); err != nil || nodeErr != nil {
		vectors.Missing(t, "Node.js with @noble/post-quantum (run npm ci --prefix internal/pki/jose/testdata/noble)")
	}
	cmd := exec.CommandContext(t.Context(), node, filepath.Join(project, "verify.js"), "jwk", "jws")
	cmd.Dir = t.TempDir()
	for name, data := range map[string][]byte{"jwk": jwk, "jws": jws} {
		if err := os.WriteFile(filepath.Join(cmd.Dir, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	out, err := cmd.CombinedOutput()
	verdict := strings.TrimSpace(string(out))
	if err != nil || verdict != "valid" && verdict != "invalid" {
		t.Fatalf("noble: %v\n%s", err, out)
	}
	return verdict == "valid"
}
