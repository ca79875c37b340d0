//go:build unix

package process

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// ForbidDumps keeps the process's memory out of core files. Call it before any
// secret is read.
func ForbidDumps() error {
	err := unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{})
	if err == nil {
		err = forbidTracing()
	}
	if err != nil {
		return fmt.Errorf("cannot turn core dumps off: %w", err)
	}
	return nil
}
