package daemontest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// A Daemon is one process in the background, as a rule `quorate serve`.
type Daemon struct {
	t       testing.TB
	cmd     *exec.Cmd
	name    string
	monitor string
	exited  chan struct{}

	mu  sync.Mutex
	log strings.Builder
}

// Serve starts the daemon of a home, and waits until it serves.
func Serve(t testing.TB, home string) *Daemon {
	t.Helper()
	d := Current(t).launch(t, home, nil)
	d.await()
	return d
}

func (p Program) launch(t testing.TB, home string, env []string) *Daemon {
	t.Helper()
	monitor := loopback(FreePorts(t, 1))
	d := p.start(t, home, env, "serve", "--home", home, "--monitor", monitor)
	d.monitor = monitor
	return d
}

// Background starts a command other than serve, and does not wait. It has no monitor.
func (p Program) Background(t testing.TB, args ...string) *Daemon {
	t.Helper()
	return p.start(t, "quorate "+args[0], nil, args...)
}

func (p Program) start(t testing.TB, name string, env []string, args ...string) *Daemon {
	t.Helper()
	d := &Daemon{t: t, name: name, cmd: exec.Command(string(p), args...), exited: make(chan struct{})}
	d.cmd.Env, d.cmd.Stdout, d.cmd.Stderr = append(os.Environ(), env...), logWriter{d}, logWriter{d}
	tieToParent(d.cmd)
	if err := d.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = d.cmd.Wait()
		close(d.exited)
	}()
	t.Cleanup(func() {
		d.Kill()
		log := d.Log()
		if strings.Contains(log, "panic") {
			t.Errorf("%s panicked", name)
		}
		if t.Failed() {
			t.Logf("the log of %s ends:\n%s", name, log[max(0, len(log)-3000):])
		}
	})
	return d
}

func (d *Daemon) await() {
	d.t.Helper()
	Eventually(d.t, func() error {
		if strings.Contains(d.Log(), "msg=serving") {
			return nil
		}
		select {
		case <-d.exited:
			d.t.Fatalf("%s ended: %v", d.name, d.cmd.ProcessState)
		default:
		}
		return fmt.Errorf("%s does not serve", d.name)
	})
}

type logWriter struct{ d *Daemon }

func (w logWriter) Write(p []byte) (int, error) {
	w.d.mu.Lock()
	defer w.d.mu.Unlock()
	return w.d.log.Write(p)
}

// Log returns all that the daemon has printed.
func (d *Daemon) Log() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.log.String()
}

// AwaitLog waits until the daemon has printed text.
func (d *Daemon) AwaitLog(text string) {
	d.t.Helper()
	Eventually(d.t, func() error {
		if !strings.Contains(d.Log(), text) {
			return fmt.Errorf("%s has not logged %q", d.name, text)
		}
		return nil
	})
}

// PID returns the process's id.
func (d *Daemon) PID() int { return d.cmd.Process.Pid }

// Signal sends a signal, unless the process has ended.
func (d *Daemon) Signal(s os.Signal) {
	d.t.Helper()
	if err := d.cmd.Process.Signal(s); err != nil && !errors.Is(err, os.ErrProcessDone) {
		d.t.Error(err)
	}
}

// Kill sends SIGKILL, and waits for the end.
func (d *Daemon) Kill() {
	_ = d.cmd.Process.Kill() // it may have ended
	<-d.exited
}

// Stop sends SIGTERM, waits for the end, and requires exit status 0.
func (d *Daemon) Stop() {
	d.t.Helper()
	d.Signal(syscall.SIGTERM)
	d.AwaitExit()
}

// AwaitExit waits for the end, and requires exit status 0.
func (d *Daemon) AwaitExit() {
	d.t.Helper()
	<-d.exited
	if !d.cmd.ProcessState.Success() {
		d.t.Errorf("%s ended with %v", d.name, d.cmd.ProcessState)
	}
}
