// Package relay forwards TCP connections with an added delay, or not at all, to
// stand in for a long or broken link in tests and measurements.
package relay

import (
	"net"
	"sync"
	"time"
)

// A Relay passes each connection that it accepts to one address.
type Relay struct {
	listener net.Listener
	target   string
	delay    time.Duration

	mu      sync.Mutex
	changed *sync.Cond
	cut     bool
	conns   map[net.Conn]struct{} // nil once closed
}

// New relays from ln to target, and delays each direction by delay.
func New(ln net.Listener, target string, delay time.Duration) *Relay {
	r := &Relay{listener: ln, target: target, delay: delay, conns: map[net.Conn]struct{}{}}
	r.changed = sync.NewCond(&r.mu)
	go func() {
		for {
			near, err := ln.Accept()
			if err != nil {
				return
			}
			go r.serve(near)
		}
	}()
	return r
}

// Cut makes or heals a partition. While it lasts nothing passes, not even the
// end of a connection, and neither side is told.
func (r *Relay) Cut(cut bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cut = cut
	r.changed.Broadcast()
}

// Close ends the relay and all its connections.
func (r *Relay) Close() {
	_ = r.listener.Close()
	r.mu.Lock()
	defer r.mu.Unlock()
	for c := range r.conns {
		_ = c.Close()
	}
	r.conns, r.cut = nil, false
	r.changed.Broadcast()
}

func (r *Relay) awaitHealed() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.cut && r.conns != nil {
		r.changed.Wait()
	}
}

// hold keeps c for Close, and returns what closes it sooner.
func (r *Relay) hold(c net.Conn) (release func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.conns == nil {
		_ = c.Close()
	} else {
		r.conns[c] = struct{}{}
	}
	return func() {
		_ = c.Close()
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.conns, c)
	}
}

func (r *Relay) serve(near net.Conn) {
	defer r.hold(near)()
	r.awaitHealed()
	far, err := net.Dial("tcp", r.target)
	if err != nil {
		return
	}
	defer r.hold(far)()
	done := make(chan struct{}, 2)
	go r.pump(near, far, done)
	go r.pump(far, near, done)
	<-done
}

type packet struct {
	data []byte
	due  time.Time
}

func (r *Relay) pump(from, to net.Conn, done chan<- struct{}) {
	inFlight := make(chan packet, 256)
	go func() {
		defer close(inFlight)
		buffer := make([]byte, 64<<10)
		for {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			inFlight <- packet{append([]byte(nil), buffer[:n]...), time.Now().Add(r.delay)}
		}
	}()
	for p := range inFlight {
		time.Sleep(time.Until(p.due))
		r.awaitHealed()
		if _, err := to.Write(p.data); err != nil {
			_ = from.Close()
		}
	}
	r.awaitHealed()
	done <- struct{}{}
}
