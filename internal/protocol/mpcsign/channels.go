package mpcsign

import (
	"context"
	"sync"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/mpc/abort"
)

// A concurrent run divides its mesh in two. The last byte of a frame names its channel.
const (
	channelOnline = iota
	channelRefills
	channels
)

const (
	// maxFrame is well above the largest frame of the largest batch.
	maxFrame = 4 << 20
	// maxUnread is how many frames of one channel are read ahead. An honest peer is
	// at most one flight ahead for each party.
	maxUnread = 12
)

// divide returns two meshes that share m. It reads from m until ctx ends. Closing
// them does nothing, so that the first failure is also the first to be reported.
func divide(ctx context.Context, m link.Mesh) (online, refills link.Mesh) {
	online = link.Mesh{Self: m.Self, Conns: make([]link.Conn, m.Size())}
	refills = link.Mesh{Self: m.Self, Conns: make([]link.Conn, m.Size())}
	for _, peer := range m.Peers() {
		d := &dividedConn{conn: m.Conns[peer]}
		for i := range d.unread {
			d.unread[i] = make(chan []byte, maxUnread)
		}
		online.Conns[peer], refills.Conns[peer] = channelConn{d, channelOnline}, channelConn{d, channelRefills}
		go func() {
			d.err = d.read(ctx, peer)
			for _, unread := range d.unread {
				close(unread)
			}
		}()
	}
	return online, refills
}

type dividedConn struct {
	conn    link.Conn
	sending sync.Mutex
	unread  [channels]chan []byte // closed once err is set
	err     error
}

// read stops while a channel is full. A peer that floods one stalls only itself.
func (d *dividedConn) read(ctx context.Context, peer int) error {
	for {
		frame, err := d.conn.Recv(ctx)
		if err != nil {
			return err
		}
		last := len(frame) - 1
		if last < 0 || last > maxFrame || frame[last] >= channels {
			return abort.New(abort.Malformed, peer)
		}
		select {
		case d.unread[frame[last]] <- frame[:last]:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

type channelConn struct {
	*dividedConn
	channel byte
}

func (c channelConn) Send(ctx context.Context, frame []byte) error {
	frame = append(frame, c.channel)
	c.sending.Lock()
	defer c.sending.Unlock()
	return c.conn.Send(ctx, frame)
}

func (c channelConn) Recv(ctx context.Context) ([]byte, error) {
	select {
	case frame, ok := <-c.unread[c.channel]:
		if !ok {
			return nil, c.err
		}
		return frame, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (channelConn) Close() error { return nil }
