// Package daemontest runs the quorate command and its daemons as real processes
// on loopback. Only tests import it.
package daemontest

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"
)

var scratch string

// Main is the TestMain of a package that uses this one.
func Main(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "quorate-binary-"); err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(scratch) }()
	m.Run()
}

// Scratch returns a directory that lasts until the package's last test has ended.
func Scratch(t testing.TB) string {
	t.Helper()
	if scratch == "" {
		t.Fatal("call daemontest.Main from TestMain")
	}
	return scratch
}

// A Program is the path of one build of the quorate command.
type Program string

// Build builds the command of the module that holds the directory source, into dir.
func Build(source, dir string) (Program, error) {
	path := filepath.Join(dir, "quorate")
	if runtime.GOOS == "windows" {
		path += ".exe"
	}
	// With -trimpath, as in the Makefile, nothing is compiled a second time.
	cmd := exec.Command("go", "build", "-trimpath", "-ldflags=-w", "-o", path, "github.com/quorate/quorate/cmd/quorate")
	cmd.Dir = source
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %s", err, out)
	}
	return Program(path), nil
}

var build = sync.OnceValues(func() (Program, error) { return Build(".", scratch) })

// Current returns the checkout's own command, which it builds on first use.
func Current(t testing.TB) Program {
	t.Helper()
	Scratch(t)
	p, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// Binary returns the path of the [Current] command.
func Binary(t testing.TB) string {
	t.Helper()
	return string(Current(t))
}

// Output is how a command ended.
type Output struct {
	Stdout, Stderr string
	Status         int
}

// Run runs the [Current] command to its end.
func Run(t testing.TB, args ...string) Output {
	t.Helper()
	return Current(t).Run(t, args...)
}

// Run runs the program to its end.
func (p Program) Run(t testing.TB, args ...string) Output {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), string(p), args...)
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
	return Current(t).MustRun(t, args...)
}

// MustRun is Run for a command that must succeed. It returns the standard output.
func (p Program) MustRun(t testing.TB, args ...string) string {
	t.Helper()
	out := p.Run(t, args...)
	if out.Status != 0 {
		t.Fatalf("%s %q: exit status %d\n%s%s", p, args, out.Status, out.Stdout, out.Stderr)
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
