//go:build linux

package agent

import (
	"bufio"
	"bytes"
	"context"
	"crypto/mldsa"
	"crypto/x509"
	"errors"
	"io"
	"math/big"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/dev/vectors"
	"github.com/quorate/quorate/internal/frontdoor/doortest"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newAgent(t testing.TB, timeout time.Duration, groups ...*doortest.Group) *Agent {
	t.Helper()
	a, err := New(doortest.Door(t, timeout, groups...))
	must(t, err)
	return a
}

// start serves at path until stop.
func start(t *testing.T, path string, a *Agent) (stop func()) {
	t.Helper()
	listener, err := Listen(path, 0o600)
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- a.Serve(ctx, listener) }()
	return func() {
		cancel()
		must(t, <-done)
	}
}

// compile builds files of pkcs11/ with the sanitizers.
func compile(t *testing.T, compiler, out string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), vectors.Program(t, "", compiler),
		append([]string{"-g", "-O1", "-Wall", "-Wextra", "-Werror", "-pthread", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-o", out}, args...)...)
	cmd.Dir = filepath.Join(vectors.Root(t), "pkcs11")
	must(t, os.CopyFS(t.TempDir(), os.DirFS(cmd.Dir))) // reading the source ties go test's cache to it
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return out
}

func TestTheModuleUnderAddressSanitizer(t *testing.T) {
	const headers = "/usr/include/p11-kit-1"
	if _, err := os.Stat(headers); err != nil {
		vectors.Missing(t, "p11-kit's headers (Debian's libp11-kit-dev)")
	}
	dir := t.TempDir()
	module := compile(t, "gcc", filepath.Join(dir, "module.so"), "-shared", "-fPIC", "-fvisibility=hidden", "module.c", "agent.c")
	caller := exec.CommandContext(t.Context(), compile(t, "gcc", filepath.Join(dir, "caller"), "-I", headers, "test/caller.c", "-ldl"), module)
	socket := filepath.Join(dir, "s")
	var complaints bytes.Buffer
	caller.Dir, caller.Env, caller.Stderr = dir, []string{"QUORATE_AGENT=" + socket}, &complaints
	answers, err := caller.StdinPipe()
	must(t, err)
	questions, err := caller.StdoutPipe()
	must(t, errors.Join(err, caller.Start()))

	first, second := doortest.NewGroup(t, "first", mldsa.MLDSA65()), doortest.NewGroup(t, "second", mldsa.MLDSA44())
	first.Certificate = &x509.Certificate{Raw: []byte("certificate"), SerialNumber: big.NewInt(7)}
	stop := func() {}
	restart := func(timeout time.Duration, groups ...*doortest.Group) {
		stop()
		stop = start(t, socket, newAgent(t, timeout, groups...))
	}
	for lines := bufio.NewScanner(questions); lines.Scan(); {
		switch lines.Text() {
		case "start":
			restart(time.Hour, first, second)
		case "await the stall":
			<-first.Stalled
		case "stop":
			first.Approve <- struct{}{} // spares the wait for a heartbeat to find that its caller has gone
			stop()
			first.Approve = nil
			stop = func() {}
		case "start with the keys swapped":
			restart(time.Hour, second, first)
		case "start with no time":
			restart(time.Millisecond, first)
		case "start with another first key":
			restart(time.Hour, doortest.NewGroup(t, "first", mldsa.MLDSA65()))
		}
		_, _ = io.WriteString(answers, "\n") // Wait says why the caller has gone
	}
	stop()
	if err := caller.Wait(); err != nil {
		t.Fatalf("%v\n%s", err, &complaints)
	}

	saved := func(name string) []byte {
		data, err := os.ReadFile(filepath.Join(dir, name))
		must(t, err)
		return data
	}
	key, err := mldsa.NewPublicKey(mldsa.MLDSA65(), saved("public"))
	if err != nil || !key.Equal(first.Public.Std()) {
		t.Fatalf("the token shows another key: %v", err)
	}
	must(t, mldsa.Verify(key, []byte("one part"), saved("one-part"), &mldsa.Options{Context: "firmware"}))
	must(t, mldsa.Verify(key, append([]byte("many "), make([]byte, 1<<20)...), saved("many-parts"), nil))
	must(t, mldsa.Verify(key, []byte("across a fork"), saved("across-a-fork"), nil))
}

// TestTheModulesReaderUnderLibFuzzer starts from a real list of tokens. The long form fuzzes for a minute.
func TestTheModulesReaderUnderLibFuzzer(t *testing.T) {
	corpus, effort := t.TempDir(), "-runs=30000"
	if os.Getenv("QUORATE_LONG") == "1" {
		effort = "-max_total_time=60"
	}
	var seed bytes.Buffer
	must(t, writeReply(&seed, stillWorking, nil))
	must(t, writeReply(&seed, ckrOK, newAgent(t, time.Hour, doortest.NewGroup(t, "a", mldsa.MLDSA44())).objects))
	must(t, os.WriteFile(filepath.Join(corpus, "list"), seed.Bytes(), 0o600))
	fuzzer := compile(t, "clang", filepath.Join(t.TempDir(), "fuzz"), "-fsanitize=fuzzer", "test/fuzz.c", "agent.c")
	cmd := exec.CommandContext(t.Context(), fuzzer, effort, corpus)
	cmd.Dir = t.TempDir()
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
}

func signCall(t token, message string) []byte {
	call := append([]byte{wireVersion, byte(opSign), byte(len(t.Name))}, t.Name...)
	call = append(append(call, byte(len(t.id))), t.id...)
	return appendLong(append(call, 0), []byte(message))
}

// exchange sends a call, hangs up unless the agent reads it all, and returns the agent's error.
func exchange(ctx context.Context, a *Agent, call []byte) error {
	ours, theirs := net.Pipe()
	defer func() { _ = theirs.Close() }()
	go func() {
		_, _ = ours.Write(call)
		_ = ours.Close()
	}()
	_, err := a.serve(ctx, theirs)
	return err
}

func TestACallThatIsCutShortOrTooLongSignsNothing(t *testing.T) {
	g := doortest.NewGroup(t, "a", mldsa.MLDSA44())
	a := newAgent(t, time.Hour, g)
	whole := appendLong(signCall(a.tokens[0], "message"), nil)
	for size := range len(whole) {
		if err := exchange(t.Context(), a, whole[:size]); err == nil || g.Asked.Load() != 0 {
			t.Fatalf("%d of %d bytes gave %v", size, len(whole), err)
		}
	}
	must(t, exchange(t.Context(), a, whole))
	for want, call := range map[code][]byte{
		ckrDataLenRange: append(signCall(a.tokens[0], "message"), 0xff, 0xff, 0xff, 0xff),
		ckrArgumentsBad: []byte("GET / HTTP/1.1\r\n"),
	} {
		if err := exchange(t.Context(), a, call); codeOf(err) != want {
			t.Errorf("got %v, want %#x", err, want)
		}
	}
}

func TestAGroupThatHangsUpIsReported(t *testing.T) {
	ours, theirs := net.Pipe()
	go newAgent(t, time.Hour, doortest.NewGroup(t, "a", mldsa.MLDSA44())).reply(theirs, nil, errors.Join(errors.New("signer-1"), io.EOF))
	if got, err := readLength(ours); err != nil || code(got) != ckrDeviceError {
		t.Errorf("got %#x, %v", got, err)
	}
	must(t, ours.Close())
}

func TestACallerThatLeavesEndsItsRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, began := newAgent(t, time.Hour, doortest.NewGroup(t, "a", mldsa.MLDSA44())), time.Now()
		err := exchange(t.Context(), a, appendLong(signCall(a.tokens[0], doortest.Stall), nil))
		if !errors.Is(err, context.Canceled) || time.Since(began) != heartbeat {
			t.Errorf("%v after %v", err, time.Since(began))
		}
	})
}

func TestListenTakesOnlyADeadAgentsPlace(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	live, err := Listen(path, 0o660)
	must(t, err)
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o660 {
		t.Errorf("got %v, %v", info, err)
	}
	if _, err := Listen(path, 0o600); err == nil {
		t.Error("it took a live agent's socket")
	}
	live.(*net.UnixListener).SetUnlinkOnClose(false)
	must(t, live.Close())
	next, err := Listen(path, 0o600)
	must(t, err)
	must(t, errors.Join(next.Close(), os.WriteFile(path, nil, 0o600)))
	if _, err := Listen(path, 0o600); err == nil {
		t.Error("it took a file's place")
	}
}

func FuzzCall(f *testing.F) {
	a := newAgent(f, time.Millisecond, doortest.NewGroup(f, "a", mldsa.MLDSA44()))
	f.Add([]byte{wireVersion, byte(opList)})
	f.Add(appendLong(signCall(a.tokens[0], "message"), nil))
	f.Fuzz(func(t *testing.T, call []byte) {
		if err := exchange(t.Context(), a, call); (codeOf(err) == ckrOK) != (err == nil) {
			t.Errorf("%v has the code %#x", err, codeOf(err))
		}
	})
}
