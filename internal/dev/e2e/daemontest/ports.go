package daemontest

import (
	"math/rand/v2"
	"net"
	"strconv"
	"sync"
	"testing"
)

const (
	// These lie below the ports that systems give to outgoing connections.
	lowPort, highPort = 12000, 32000
	// A port is unbound until its daemon starts, and again while that is down. So
	// that no other test process takes it then, each claims whole blocks of ports,
	// by listening on the first of the block for as long as it lives.
	blockSize = 100
	blocks    = (highPort - lowPort) / blockSize
)

var ports struct {
	sync.Mutex
	claims    []net.Listener
	next, end int // what is left of the latest block
}

// FreePorts returns the first of n loopback ports in a row that are not in use.
func FreePorts(t testing.TB, n int) int {
	t.Helper()
	if n >= blockSize {
		t.Fatalf("%d ports do not fit a block of %d", n, blockSize)
	}
	ports.Lock()
	defer ports.Unlock()
	for free := 0; free < n; ports.next++ {
		if ports.next == ports.end {
			first := claimBlock(t)
			ports.next, ports.end, free = first+1, first+blockSize, 0
		}
		if ln, err := net.Listen("tcp", loopback(ports.next)); err != nil {
			free = 0
		} else {
			_ = ln.Close()
			free++
		}
	}
	return ports.next - n
}

func claimBlock(t testing.TB) (first int) {
	t.Helper()
	for _, block := range rand.Perm(blocks) {
		first = lowPort + block*blockSize
		if ln, err := net.Listen("tcp", loopback(first)); err == nil {
			ports.claims = append(ports.claims, ln)
			return first
		}
	}
	t.Fatal("every block of ports is claimed")
	return 0
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
