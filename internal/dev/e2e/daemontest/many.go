package daemontest

import "testing"

// ServeHomes starts a daemon for a directory of homes, and waits until it serves.
func ServeHomes(t testing.TB, dir string, flags ...string) *Daemon {
	t.Helper()
	monitor := loopback(FreePorts(t, 1))
	d := Current(t).start(t, dir, nil, append([]string{"serve", "--homes", dir, "--monitor", monitor}, flags...)...)
	d.monitor = monitor
	d.await()
	return d
}
