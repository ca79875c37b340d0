//go:build !unix

package doctest

import "os/exec"

// runGroup runs cmd. Without process groups, a page must stop its own daemons.
func runGroup(cmd *exec.Cmd) error { return cmd.Run() }
