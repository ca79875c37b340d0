//go:build !linux

package main

import (
	"net/netip"
	"os/exec"
	"time"
)

// Only Linux has network namespaces.
type wan struct{}

func newWAN(int, time.Duration) (*wan, error) { return nil, errNoNamespaces }
func (*wan) address(int) netip.Addr           { return netip.Addr{} }
func (*wan) start(int, *exec.Cmd) error       { return errNoNamespaces }
func (*wan) close()                           {}
