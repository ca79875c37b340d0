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
	"strings"
	"sync"
	"testing"
	"time"
)

const command = "github.com/quorate/quorate/cmd/quorate"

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
	cmd := exec.Command("go", "build", "-trimpath", "-ldflags=-w", "-o", path, command)
	cmd.Dir = source
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %s", err, out)
	}
	return Program(path), nil
}

var build = sync.OnceValues(func() (Program, error) {
	// go test repeats a cached result unless something that the test itself has
	// opened has changed. So open the directories from which the command is built.
	root, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", strings.TrimSuffix(command, "/cmd/quorate")).Output() // also from a module of tests
	if err != nil {
		return "", fmt.Errorf("go list: %w", err)
	}
	list := exec.Command("go", "list", "-deps", "-f", "{{if and .Module .Module.Main}}{{.Dir}}{{end}}", command)
	list.Dir = strings.TrimSpace(string(root))
	dirs, err := list.Output()
	if err != nil {
		return "", fmt.Errorf("go list: %w", err)
	}
	for dir := range strings.Lines(string(dirs)) {
		if _, err := os.ReadDir(strings.TrimSpace(dir)); err != nil {
			return "", err
		}
	}
	return Build(list.Dir, scratch)
})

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
