package transport

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/transport/rpc/linkpb"
)

func (w *world) members(n int) (hosts []*host, targets []Target) {
	for range n {
		h := w.host()
		hosts, targets = append(hosts, h), append(targets, h.target)
	}
	for _, h := range hosts {
		for _, other := range hosts {
			h.admit(other.ids[0], Signers, "member")
		}
	}
	return hosts, targets
}

// awaitLink returns once a link waits for h to claim it.
func (h *host) awaitLink() {
	for pending, waiting := &h.server.links, 0; waiting == 0; time.Sleep(time.Millisecond) {
		pending.lock()
		waiting = len(pending.waiting)
		pending.mu.Unlock()
	}
}

func frameOf(from, size int) []byte {
	frame := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(from)}).Read(frame)
	return frame
}

// Every party sends more than a window holds before it receives, and closes
// as soon as it has its own frames.
func TestMeshCarriesFramesOfAnySize(t *testing.T) {
	sizes := []int{0, 1, pieceSize, pieceSize + 1, 3 * pieceSize, leanWindow + 5, 7}
	onBothNetworks(t, func(t *testing.T, w *world) {
		hosts, targets := w.members(3)
		g, ctx := errgroup.WithContext(t.Context())
		for i, h := range hosts {
			d := w.dialer(h.ids[0])
			g.Go(func() error {
				mesh, err := h.server.Mesh(ctx, d, digest.Of("session"), i, targets)
				if err != nil {
					return err
				}
				for _, size := range sizes {
					if err := mesh.SendAll(ctx, frameOf(i, size)); err != nil {
						return err
					}
				}
				for _, size := range sizes {
					frames, err := mesh.RecvAll(ctx)
					if err != nil {
						return err
					}
					for _, j := range mesh.Peers() {
						if !bytes.Equal(frames[j], frameOf(j, size)) {
							t.Errorf("party %d got a wrong frame of %d bytes from %d", i, size, j)
						}
					}
				}
				defer d.Close()
				return mesh.Close()
			})
		}
		if err := g.Wait(); err != nil {
			t.Fatal(err)
		}
	})
}

func TestMeshNamesWhoIsMissing(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, w *world) {
		hosts, targets := w.members(3)
		// Party 1 offers a link under the right session, which cannot pass for party 0's.
		conn, err := w.dialer(hosts[1].ids[0]).Join(t.Context(), targets[2], digest.Of("session"))
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = conn.Close() }()
		hosts[2].awaitLink()
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		_, err = hosts[2].server.Mesh(ctx, w.dialer(hosts[2].ids[0]), digest.Of("session"), 2, targets)
		if silent, ok := errors.AsType[*link.PeerError](err); !ok || silent.Peer != 0 {
			t.Fatalf("got %v", err)
		}
		if _, err := conn.Recv(t.Context()); !errors.Is(err, link.ErrClosed) {
			t.Fatalf("the link of a failed mesh gave %v", err)
		}

		hosts[1].stop()
		_, err = hosts[0].server.Mesh(t.Context(), w.dialer(hosts[0].ids[0]), digest.Of("another"), 0, targets)
		if silent, ok := errors.AsType[*link.PeerError](err); !ok || silent.Peer != 1 || !errors.Is(err, ErrUnavailable) {
			t.Fatalf("got %v", err)
		}
	})
}

func TestClientMayNotOpenALink(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, w *world) {
		h, id := w.host(), newIdentity(t)
		h.admit(id, Clients, "alice")
		conn, err := w.dialer(id).Join(t.Context(), h.target, digest.Of("session"))
		if err == nil {
			_, err = conn.Recv(t.Context())
		}
		wantError(t, err, nil, "may not call")
	})
}

func TestWaitingLinksAreLimited(t *testing.T) {
	var b pendingLinks
	for i := range maxWaitingLinks + 1 {
		conn, _ := link.Pipe()
		m := meeting{session: digest.Digest{byte(i)}}
		defer b.discard(m)
		if err := b.offer(m, conn); errors.Is(err, ErrBusy) != (i == maxWaitingLinks) {
			t.Fatalf("link %d: %v", i, err)
		}
	}
}

type recorded struct {
	pieceStream
	pieces []*linkpb.Piece
}

func (r *recorded) Recv() (*linkpb.Piece, error) {
	if len(r.pieces) == 0 {
		return nil, io.EOF
	}
	piece := r.pieces[0]
	r.pieces = r.pieces[1:]
	return piece, nil
}

func FuzzReadFrame(f *testing.F) {
	f.Add(uint64(5), uint32(5), uint32(0))
	f.Add(uint64(5), uint32(2), uint32(3))
	f.Add(uint64(5), uint32(6), uint32(0))
	f.Add(uint64(pieceSize+3), uint32(pieceSize), uint32(3))
	f.Add(uint64(pieceSize+3), uint32(pieceSize), uint32(4))
	f.Add(uint64(1<<63), uint32(pieceSize), uint32(1))
	f.Fuzz(func(t *testing.T, size uint64, first, second uint32) {
		first, second = first%(pieceSize+2), second%(pieceSize+2)
		pieces := []*linkpb.Piece{{FrameSize: size, Data: make([]byte, first)}, {Data: make([]byte, second)}}
		frame, err := newStreamConn(&recorded{pieces: pieces}, nil).readFrame()
		valid := size == uint64(first) || first == pieceSize && second <= pieceSize && size == uint64(first+second)
		if valid != (err == nil) || valid && uint64(len(frame)) != size {
			t.Fatalf("got %d bytes, %v", len(frame), err)
		}
	})
}

type countedJoin struct {
	linkpb.Link_JoinServer
	ctx   context.Context
	reads atomic.Int64
}

func (j *countedJoin) Context() context.Context { return j.ctx }

func (j *countedJoin) Recv() (*linkpb.Piece, error) {
	j.reads.Add(1)
	return &linkpb.Piece{Session: make([]byte, digest.Size)}, j.ctx.Err()
}

func TestUnclaimedLinkIsNotRead(t *testing.T) {
	caller := newIdentity(t).Public()
	synctest.Test(t, func(t *testing.T) {
		var pending pendingLinks
		ctx, cancel := context.WithCancel(context.WithValue(t.Context(), callKey{}, &timedStream{peer: Peer{Identity: caller}}))
		defer cancel()
		stream := &countedJoin{ctx: ctx}
		go func() { _ = linkService{pending: &pending}.Join(stream) }()
		synctest.Wait()
		if n := stream.reads.Load(); n != 1 {
			t.Errorf("%d pieces were read before the claim", n)
		}
		conn, err := pending.claim(ctx, meeting{caller: caller.Fingerprint()})
		if err != nil {
			t.Fatal(err)
		}
		if _, err := conn.Recv(ctx); err != nil {
			t.Error(err)
		}
		cancel()
		_ = conn.Close()
	})
}
