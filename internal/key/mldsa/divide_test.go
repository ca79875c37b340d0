package mldsa

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

// division matches the instructions and runtime calls of amd64 and arm64 whose
// time depends on their operands.
var division = regexp.MustCompile(`\)\s+(V?[IUSF]?(DIV|REM)[A-Z]*\s|CALL\s+(math/bits\.(Div|Rem)|math/big\.))`)

func divisions(t *testing.T, arch string, args ...string) (found []string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "go", append([]string{"build", "-trimpath", "-o", os.DevNull, "-gcflags=-S", "-asmflags=-S"}, args...)...)
	cmd.Env = append(os.Environ(), "GOARCH="+arch)
	listing, err := cmd.CombinedOutput()
	if err != nil || !strings.Contains(string(listing), "STEXT") {
		t.Fatalf("no listing of %v: %v\n%.2000s", args, err, listing)
	}
	for line := range strings.Lines(string(listing)) {
		if division.MatchString(line) {
			found = append(found, strings.TrimSpace(line))
		}
	}
	return found
}

// The packages that compute on secrets may not divide at all, not even public
// numbers. The one exception is the benchmark's Irwin–Hall nonce, which no
// stored key can use.
func TestCompiledCodeNeverDivides(t *testing.T) {
	arches := []string{"amd64"}
	if os.Getenv("QUORATE_LONG") != "" {
		arches = append(arches, "arm64") // this compiles the standard library again
	}
	for _, arch := range arches {
		for _, line := range divisions(t, arch, ".", "../shamir", "../../protocol/coordinator") {
			if !strings.Contains(line, "coordinator/paper.go") {
				t.Errorf("%s: %s", arch, line)
			}
		}
		if divisions(t, arch, "./testdata/divides") == nil {
			t.Errorf("%s: the scan misses a Decompose that divides", arch)
		}
	}
}
