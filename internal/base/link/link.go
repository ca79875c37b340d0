// Package link is how a protocol of many rounds reaches its peers: ordered
// frames over connections that somebody else has authenticated and encrypted.
package link

import (
	"bytes"
	"context"
	"errors"
	"fmt"
)

// ErrClosed reports that either end has closed a connection.
var ErrClosed = errors.New("connection closed")

// A Conn carries frames to one peer, whole and in order. One goroutine may
// send while another receives.
type Conn interface {
	// Send takes ownership of frame. It does not wait for the peer's Recv, so
	// every party may send first and receive afterwards.
	Send(ctx context.Context, frame []byte) error
	// Recv returns the next frame, which the caller then owns.
	Recv(ctx context.Context) ([]byte, error)
	// Close ends the connection. The peer still gets the frames sent before.
	Close() error
}

// A Mesh is one party's connections to all the others. Parties are numbered
// from 0, and Conns[Self] is nil.
type Mesh struct {
	Self  int
	Conns []Conn
}

// A PeerError is a lost connection or a timeout. It is no evidence of cheating.
type PeerError struct {
	Peer int
	Err  error
}

func (e *PeerError) Error() string { return fmt.Sprintf("party %d is silent: %v", e.Peer, e.Err) }
func (e *PeerError) Unwrap() error { return e.Err }

// Size is the number of parties, this one included.
func (m Mesh) Size() int { return len(m.Conns) }

// Peers lists the other parties in order.
func (m Mesh) Peers() []int {
	peers := make([]int, 0, len(m.Conns))
	for j := range m.Conns {
		if j != m.Self {
			peers = append(peers, j)
		}
	}
	return peers
}

// Send hands frame to one peer. Its errors are of type *PeerError.
func (m Mesh) Send(ctx context.Context, to int, frame []byte) error {
	if err := m.Conns[to].Send(ctx, frame); err != nil {
		return &PeerError{Peer: to, Err: err}
	}
	return nil
}

// Recv returns one peer's next frame. Its errors are of type *PeerError.
func (m Mesh) Recv(ctx context.Context, from int) ([]byte, error) {
	frame, err := m.Conns[from].Recv(ctx)
	if err != nil {
		return nil, &PeerError{Peer: from, Err: err}
	}
	return frame, nil
}

// SendAll sends a copy of frame to every peer. Nothing here stops a cheater
// from sending each a different one.
func (m Mesh) SendAll(ctx context.Context, frame []byte) error {
	for _, j := range m.Peers() {
		if err := m.Send(ctx, j, bytes.Clone(frame)); err != nil {
			return err
		}
	}
	return nil
}

// RecvAll returns one frame from every peer, by party, with nil at Self.
func (m Mesh) RecvAll(ctx context.Context) ([][]byte, error) {
	frames := make([][]byte, len(m.Conns))
	for _, j := range m.Peers() {
		var err error
		if frames[j], err = m.Recv(ctx, j); err != nil {
			return nil, err
		}
	}
	return frames, nil
}

// Exchange is SendAll and then RecvAll, with this party's frame at Self.
func (m Mesh) Exchange(ctx context.Context, frame []byte) ([][]byte, error) {
	if err := m.SendAll(ctx, frame); err != nil {
		return nil, err
	}
	frames, err := m.RecvAll(ctx)
	if err != nil {
		return nil, err
	}
	frames[m.Self] = frame
	return frames, nil
}

// Close closes every connection.
func (m Mesh) Close() error {
	var errs []error
	for _, c := range m.Conns {
		if c != nil {
			errs = append(errs, c.Close())
		}
	}
	return errors.Join(errs...)
}
