package main

import (
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"
)

func TestWANDelaysARealHandshake(t *testing.T) {
	const delay = 20 * time.Millisecond
	w, err := newWAN(2, delay)
	if errors.Is(err, errNoNamespaces) {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
	defer w.close()

	// A socket belongs to the namespace of the thread that makes it.
	address := net.TCPAddrFromAddrPort(netip.AddrPortFrom(w.address(0), 7400))
	var listener net.Listener
	if err := w.hosts[0].do(func() (err error) { listener, err = net.ListenTCP("tcp4", address); return err }); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = listener.Close() }()
	start := time.Now()
	err = w.hosts[1].do(func() error {
		conn, err := net.DialTCP("tcp4", nil, address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	if took := time.Since(start); err != nil || took < 2*delay {
		t.Errorf("connecting took %v, less than a round trip (%v)", took, err)
	}
}
