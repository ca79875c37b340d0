//go:build unix

package agent

import "syscall"

// ownerOnly keeps new files from everyone else, until restore.
func ownerOnly() (restore func()) {
	old := syscall.Umask(0o077)
	return func() { syscall.Umask(old) }
}
