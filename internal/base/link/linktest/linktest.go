// Package linktest turns an honest party into a cheater, by changing the frames
// that it sends. Only tests import it.
package linktest

import (
	"context"
	"sync"

	"github.com/quorate/quorate/internal/base/link"
)

// An Edit sees the seq-th frame (from 0) for party to. It returns the frame to
// send in its place, or false to send none. Calls do not overlap.
type Edit func(to, seq int, frame []byte) ([]byte, bool)

// Tamper returns m with every outgoing frame passed through edit.
func Tamper(m link.Mesh, edit Edit) link.Mesh {
	out := link.Mesh{Self: m.Self, Conns: make([]link.Conn, m.Size())}
	mu := new(sync.Mutex)
	for _, j := range m.Peers() {
		out.Conns[j] = &tampered{Conn: m.Conns[j], to: j, edit: edit, mu: mu}
	}
	return out
}

// FlipBit flips one bit, counted modulo the frame's length, of one frame.
func FlipBit(to, seq, bit int) Edit {
	return func(j, s int, frame []byte) ([]byte, bool) {
		if j == to && s == seq && len(frame) > 0 {
			frame[bit/8%len(frame)] ^= 1 << (bit % 8)
		}
		return frame, true
	}
}

// Stall sends party to nothing from its seq-th frame on.
func Stall(to, seq int) Edit {
	return func(j, s int, frame []byte) ([]byte, bool) { return frame, j != to || s < seq }
}

type tampered struct {
	link.Conn
	to, seq int
	edit    Edit
	mu      *sync.Mutex
}

func (c *tampered) Send(ctx context.Context, frame []byte) error {
	c.mu.Lock()
	frame, ok := c.edit(c.to, c.seq, frame)
	c.seq++
	c.mu.Unlock()
	if !ok {
		return nil
	}
	return c.Conn.Send(ctx, frame)
}

// Run calls party once for each mesh, all at the same time, and returns their
// errors. A party that fails hangs up, as a real one does.
func Run(meshes []link.Mesh, party func(m link.Mesh) error) []error {
	errs := make([]error, len(meshes))
	var wg sync.WaitGroup
	for i, m := range meshes {
		wg.Go(func() {
			if errs[i] = party(m); errs[i] != nil {
				_ = m.Close()
			}
		})
	}
	wg.Wait()
	return errs
}
