package node

import (
	"errors"
	"io"
	"sync"

	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

var errRequestOver = errors.New("the request is over")

// A clientStream lets a Leader's goroutines share the stream of one request.
type clientStream struct {
	nodepb.Signing_SignServer

	turn   chan struct{} // holds a token while closed and last are in use, and through a send
	closed bool
	// last gets the outcome of the latest read, once it has taken all its chunks.
	last chan error

	reporting sync.Once
	latest    chan party.Progress
}

func newClientStream(stream nodepb.Signing_SignServer) *clientStream {
	c := &clientStream{Signing_SignServer: stream, turn: make(chan struct{}, 1), last: make(chan error, 1), latest: make(chan party.Progress, 1)}
	c.last <- nil
	return c
}

func (c *clientStream) send(m *nodepb.SignResponse) error {
	c.turn <- struct{}{}
	defer func() { <-c.turn }()
	return c.sendLocked(m)
}

func (c *clientStream) sendLocked(m *nodepb.SignResponse) error {
	if c.closed {
		return errRequestOver
	}
	c.closed = m.GetSigned() != nil
	return c.Send(m)
}

func (c *clientStream) close() {
	c.turn <- struct{}{}
	defer func() { <-c.turn }()
	c.closed = true
}

// ReadAt fetches part of the message. The client answers reads in order, so
// each waits for the one before it and several can be on their way at once.
func (c *clientStream) ReadAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) && err == nil {
		part := p[n:min(len(p), n+feed.ReadSize)]
		if err = c.read(part, offset+int64(n)); err == nil {
			n += len(part)
		}
	}
	return n, err
}

func (c *clientStream) read(p []byte, offset int64) (err error) {
	done := make(chan error, 1)
	defer func() { done <- err }()
	c.turn <- struct{}{}
	before := c.last
	c.last = done
	err = c.sendLocked(&nodepb.SignResponse{Step: &nodepb.SignResponse_Read_{
		Read: &nodepb.SignResponse_Read{Offset: uint64(offset), Size: uint32(len(p))},
	}})
	<-c.turn
	if earlier := <-before; earlier != nil {
		return earlier
	}
	if err != nil {
		return err
	}
	_, err = io.ReadFull(feed.Receive(int64(len(p)), func() (*commonpb.Chunk, error) {
		m, err := c.Recv()
		return m.GetChunk(), err
	}), p)
	return err
}

// progress never waits for the client, which gets only the latest if it is slow.
func (c *clientStream) progress(p party.Progress) {
	c.reporting.Do(func() { go c.report() })
	select {
	case <-c.latest:
	default:
	}
	select {
	case c.latest <- p:
	default:
	}
}

func (c *clientStream) report() {
	for {
		select {
		case p := <-c.latest:
			step := &nodepb.SignResponse_Progress{Stage: p.Stage, Done: p.Done, Total: p.Total}
			if c.send(&nodepb.SignResponse{Step: &nodepb.SignResponse_Progress_{Progress: step}}) != nil {
				return
			}
		case <-c.Context().Done():
			return
		}
	}
}
