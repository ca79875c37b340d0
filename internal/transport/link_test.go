package transport

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/transport/rpc/linkpb"
)

// A gatedStream takes one piece for each word on its gate.
type gatedStream struct {
	pieceStream
	ctx  context.Context
	gate chan struct{}
}

func (s gatedStream) Context() context.Context { return s.ctx }

func (s gatedStream) Send(*linkpb.Piece) error {
	select {
	case <-s.gate:
		return nil
	case <-s.ctx.Done():
		return s.ctx.Err()
	}
}

// A run's leader knows what its followers will answer, so it can go on ordering
// pings and never read a reply.
func TestFramesForAPeerThatNeverReadsAreLimited(t *testing.T) {
	for _, reads := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			stream := gatedStream{ctx: t.Context(), gate: make(chan struct{})}
			if reads {
				close(stream.gate)
			}
			c := newStreamConn(stream, func() {})
			go c.write()
			var err error
			sent := 0
			for ; err == nil && sent < 3*maxUnsentFrames; sent++ {
				if err = c.Send(t.Context(), nil); sent%maxUnsentFrames == 0 {
					synctest.Wait()
				}
			}
			if reads && err != nil || !reads && (!errors.Is(err, link.ErrClosed) || sent <= maxUnsentFrames || c.Send(t.Context(), nil) == nil) {
				t.Errorf("the peer reads: %v; frame %d gave %v", reads, sent, err)
			}
		})
	}
}
