//go:build !linux

package daemontest

import "os/exec"

func tieToParent(*exec.Cmd) {}
