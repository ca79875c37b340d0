package transport

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/transport/rpc/linkpb"
)

// An idleCaller joins a link, and counts the pieces that it is asked for.
type idleCaller struct {
	linkpb.Link_JoinServer
	ctx   context.Context
	taken atomic.Int32
}

func (e *idleCaller) Context() context.Context { return e.ctx }

func (e *idleCaller) Recv() (*linkpb.Piece, error) {
	if e.taken.Add(1) > 1 {
		<-e.ctx.Done()
	}
	return &linkpb.Piece{Session: make([]byte, digest.Size), FrameSize: 1, Data: []byte{1}}, e.ctx.Err()
}

func TestAnExpiredLinkIsNeverRead(t *testing.T) {
	id := newIdentity(t).Public()
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var pending pendingLinks
		caller := &idleCaller{ctx: context.WithValue(ctx, callKey{}, &timedStream{peer: Peer{Identity: id}})}
		go func() { _ = linkService{pending: &pending}.Join(caller) }()
		time.Sleep(linkRendezvousTime + time.Second)
		if n := caller.taken.Load(); n != 1 {
			t.Errorf("%d pieces were read beyond the session's name", n-1)
		}
	})
}
