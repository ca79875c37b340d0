package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/quorate/quorate/internal/dev/openssltest"
	"github.com/quorate/quorate/internal/dev/vectors"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"quorate": main}) }

// TestScripts runs one script for each operator's task. Beyond testscript's own
// commands, a script has:
//
//	exit N CMD ARG...   run a program and require exit status N
//	need openssl        set $OPENSSL, or skip (fail under CI)
//	need vectors        set $VECTORS, likewise
//	flip FILE OFFSET    flip one bit; a negative offset counts from the end
//	cut FILE SIZE       truncate a file
//	cptree FROM TO      copy a directory
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata/script",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Values[testKey{}] = env.T()
			env.Setenv("CHECKOUT", vectors.Root(t))
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exit": scriptExit, "need": scriptNeed, "flip": scriptFlip, "cut": scriptCut, "cptree": scriptCopyTree,
		},
	})
}

type testKey struct{}

func scriptExit(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec(args[1], args[2:]...)
	status := 0
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("exit status %d, want %s", status, args[0])
	}
	if strings.Contains(ts.ReadFile("stderr"), "goroutine ") {
		ts.Fatalf("the program panicked")
	}
}

func scriptNeed(ts *testscript.TestScript, _ bool, args []string) {
	t, ok := ts.Value(testKey{}).(testing.TB)
	if !ok {
		ts.Fatalf("the script has no test")
	}
	switch args[0] {
	case "openssl":
		ts.Setenv("OPENSSL", openssltest.Path(t))
	case "vectors":
		ts.Setenv("VECTORS", vectors.Path(t, "."))
	default:
		ts.Fatalf("unknown need %q", args[0])
	}
}

func editFile(ts *testscript.TestScript, args []string, edit func(data []byte, n int) []byte) {
	var n int
	_, err := fmt.Sscan(args[1], &n)
	ts.Check(err)
	data := []byte(ts.ReadFile(args[0]))
	if n < 0 {
		n += len(data)
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), edit(data, n), 0o600))
}

func scriptFlip(ts *testscript.TestScript, _ bool, args []string) {
	editFile(ts, args, func(data []byte, n int) []byte {
		data[n] ^= 1
		return data
	})
}

func scriptCut(ts *testscript.TestScript, _ bool, args []string) {
	editFile(ts, args, func(data []byte, n int) []byte { return data[:n] })
}

func scriptCopyTree(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(os.CopyFS(ts.MkAbs(args[1]), os.DirFS(ts.MkAbs(args[0]))))
}
