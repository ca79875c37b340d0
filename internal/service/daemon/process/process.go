// Package process sets up the operating-system process of a daemon.
package process

import (
	"context"
	"errors"
	"net"
	"os"
	"runtime/debug"
)

// Notify tells systemd of a change of state, such as "READY=1", if it started
// the process with Type=notify. See sd_notify(3).
func Notify(ctx context.Context, state string) error {
	path := os.Getenv("NOTIFY_SOCKET")
	if path == "" {
		return nil
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unixgram", path)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	_, err = conn.Write([]byte(state))
	return err
}

// LimitMemory has the collector let the heap grow by up to growth percent, and
// work harder near limit bytes. GOGC and GOMEMLIMIT take precedence.
func LimitMemory(limit int64, growth int) {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		pacer.set(growth)
		debug.SetMemoryLimit(limit)
	}
}

// AbortOnCrash has a panic or a want of memory end the process with SIGABRT. Go
// would exit with 2, which a supervisor must take for bad usage and not restart.
func AbortOnCrash() { debug.SetTraceback("crash") }

// ErrLocked means that another holds the lock.
var ErrLocked = errors.New("it is locked")

// Lock takes the file at path, without waiting, until unlock or the end of the process.
func Lock(path string) (unlock func(), err error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	unlock = func() { _ = f.Close() }
	if err := tryLock(f); err != nil {
		unlock()
		return nil, err
	}
	return unlock, nil
}
