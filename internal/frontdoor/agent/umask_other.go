//go:build !unix

package agent

// ownerOnly can do nothing here: a socket has the permissions of its directory.
func ownerOnly() (restore func()) { return func() {} }
