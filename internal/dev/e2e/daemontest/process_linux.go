package daemontest

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// tieToParent leaves no process behind a test that is itself killed.
func tieToParent(cmd *exec.Cmd) { cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }

// Pause sends SIGSTOP.
func (d *Daemon) Pause() { d.Signal(syscall.SIGSTOP) }

// Resume sends SIGCONT.
func (d *Daemon) Resume() { d.Signal(syscall.SIGCONT) }

// Proc returns a file from the daemon's directory in /proc.
func (d *Daemon) Proc(name string) string {
	d.t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", d.PID(), name))
	if err != nil {
		d.t.Fatal(err)
	}
	return string(text)
}

// CPU returns the user and system time that the daemon has used, to 10 ms.
func (d *Daemon) CPU() time.Duration {
	d.t.Helper()
	stat := d.Proc("stat")
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:]) // from field 3 of proc_pid_stat(5)
	var user, system int64
	if _, err := fmt.Sscan(fields[11]+" "+fields[12], &user, &system); err != nil {
		d.t.Fatal(err)
	}
	return time.Duration(user+system) * 10 * time.Millisecond
}

// Memory returns the bytes that are resident now, and the most that ever were.
func (d *Daemon) Memory() (now, peak int64) {
	d.t.Helper()
	status := d.Proc("status")
	for key, kiB := range map[string]*int64{"VmRSS:": &now, "VmHWM:": &peak} {
		_, rest, _ := strings.Cut(status, key)
		if _, err := fmt.Sscan(rest, kiB); err != nil {
			d.t.Fatal(err)
		}
	}
	return now << 10, peak << 10
}
