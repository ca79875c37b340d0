//go:build !race

// The race detector ends a process that runs out of memory in its own way.

package process

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

var hoard []byte

func TestACrashIsNotTakenForBadUsage(t *testing.T) {
	if how := os.Getenv("CRASH"); how != "" {
		if err := ForbidDumps(); err != nil {
			t.Fatal(err)
		}
		AbortOnCrash()
		// Under RLIMIT_DATA this would pass, and some later allocation would fail, in any words.
		if how == "memory" && syscall.Setrlimit(syscall.RLIMIT_AS, &syscall.Rlimit{Cur: 32 << 30, Max: 32 << 30}) == nil {
			hoard = make([]byte, 64<<30)
		}
		panic(len(hoard))
	}
	for _, how := range []string{"panic", "memory"} {
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), "CRASH="+how)
		out, err := cmd.CombinedOutput()
		if err == nil || err.Error() != "signal: aborted" || !strings.Contains(string(out), how) {
			t.Errorf("%s: %v\n%.300s", how, err, out)
		}
	}
}
