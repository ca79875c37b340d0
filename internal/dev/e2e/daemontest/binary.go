// Package daemontest runs the quorate command and its daemons as real processes
// on loopback. Only tests import it.
package daemontest

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"
)

var binaryDir string

// Main is the TestMain of a package that uses this one.
func Main(m *testing.M) {
	var err error
	if binaryDir, err = os.MkdirTemp("", "quorate-binary-"); err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(binaryDir) }()
	m.Run()
}

var build = sync.OnceValues(func() (string, error) {
	if binaryDir == "" {
		return "", errors.New("call daemontest.Main from TestMain")
	}
	path := filepath.Join(binaryDir, "quorate")
	if runtime.GOOS == "windows" {
		path += ".exe"
	}
	// With -trimpath, as in the Makefile, nothing is compiled a second time.
	out, err := exec.Command("go", "build", "-trimpath", "-ldflags=-w", "-o", path, "github.com/quorate/quorate/cmd/quorate").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%w: %s", err, out)
	}
	return path, nil
})

// Binary returns the path of the quorate command, which it builds on first use.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// Output is how a command ended.
type Output struct {
	Stdout, Stderr string
	Status         int
}

// Run runs quorate to its end.
func Run(t testing.TB, args ...string) Output {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), Binary(t), args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	tieToParent(cmd)
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return Output{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// MustRun is Run for a command that must succeed. It returns the standard output.
func MustRun(t testing.TB, args ...string) string {
	t.Helper()
	out := Run(t, args...)
	if out.Status != 0 {
		t.Fatalf("quorate %q: exit status %d\n%s%s", args, out.Status, out.Stdout, out.Stderr)
	}
	return out.Stdout
}

// Eventually calls check until it returns nil. The limit is there to end a hang,
// and is no measure of speed.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	for end := time.Now().Add(90 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(end) {
			t.Fatal(err)
		}
	}
}
