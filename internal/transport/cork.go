package transport

import (
	"net"
	"sync"
)

// The most that gRPC gathers for one write. Clients are many, and are sent little.
const (
	writeBuffer  = 120 << 10
	clientBuffer = 8 << 10
)

// A corkedConn lies under TLS, which makes a system call for each record of
// 16 KiB. It gathers the records of one write into one.
type corkedConn struct {
	net.Conn

	mu   sync.Mutex
	held *[]byte // nil unless a write is being gathered
}

func (c *corkedConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held == nil {
		return c.Conn.Write(p)
	}
	*c.held = append(*c.held, p...)
	return len(p), nil
}

// ciphertexts need no wiping, so they have a pool of their own.
var ciphertexts = sync.Pool{New: func() any { return new(make([]byte, 0, writeBuffer+4<<10)) }}

// gather runs write, and then sends all that it wrote. Calls must not overlap.
func (c *corkedConn) gather(write func() error) error {
	held, _ := ciphertexts.Get().(*[]byte)
	defer ciphertexts.Put(held)
	*held = (*held)[:0]
	c.mu.Lock()
	c.held = held
	c.mu.Unlock()

	err := write()

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held = nil; err == nil {
		_, err = c.Conn.Write(*held)
	}
	return err
}
