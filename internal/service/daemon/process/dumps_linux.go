package process

import "golang.org/x/sys/unix"

// forbidTracing also stops a dump that is piped to a program, which ignores
// RLIMIT_CORE, and ptrace by other processes of the same user. See core(5).
func forbidTracing() error { return unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) }
