package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/transport/rpc/linkpb"
)

// pieceSize leaves room for the framing within 256 KiB, a size that gRPC pools.
const pieceSize = 256<<10 - 64

func (d *tcpDialer) Join(ctx context.Context, t Target, session digest.Digest) (link.Conn, error) {
	// The stream outlives ctx, once it is open.
	streamCtx, end := context.WithCancel(context.Background())
	defer context.AfterFunc(ctx, end)()
	stream, err := linkpb.NewLinkClient(d.Dial(t)).Join(streamCtx)
	if err != nil {
		end()
		if ctx.Err() != nil {
			err = fmt.Errorf("it did not answer: %w", ctx.Err())
		}
		return nil, err
	}
	// If the stream is refused, the first Recv says why.
	_ = stream.Send(&linkpb.Piece{Session: session[:]})
	c := newStreamConn(stream, end)
	c.limitFrames(t.MaxFrame)
	d.mu.Lock()
	d.links[c] = struct{}{}
	d.mu.Unlock()
	go func() {
		c.write()
		_ = stream.CloseSend()
	}()
	go func() {
		c.read()
		d.mu.Lock()
		delete(d.links, c)
		d.mu.Unlock()
	}()
	return c, nil
}

type linkService struct {
	linkpb.UnimplementedLinkServer
	pending *pendingLinks
}

func (s linkService) Join(stream linkpb.Link_JoinServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	if len(first.GetSession()) != len(digest.Digest{}) {
		return newCallError(codes.InvalidArgument, "a link's session has %d bytes, not 32", len(first.GetSession()))
	}
	ctx, end := context.WithCancel(stream.Context())
	defer end()
	c := newStreamConn(stream, end)
	// A link that nobody claims is never read, so it holds its window at most.
	var fate sync.Once
	c.begin = func() { fate.Do(func() { go c.read() }) }
	c.endUnused = func() { fate.Do(end) }
	if err := s.pending.offer(meeting{digest.Digest(first.GetSession()), PeerOf(ctx).Identity.Fingerprint()}, c); err != nil {
		return err
	}
	go func() {
		c.write()
		end()
	}()
	<-ctx.Done()
	return nil
}

type pieceStream interface {
	Context() context.Context
	Send(*linkpb.Piece) error
	Recv() (*linkpb.Piece, error)
}

// A streamConn is a link.Conn on a gRPC stream. Frames wait in the sender's
// queue and not the receiver's, so a peer cannot fill this party's memory by
// sending. One that draws replies and never reads them loses the link.
type streamConn struct {
	stream    pieceStream
	abort     func() // ends the stream at once
	begin     func() // is called at each use of the link
	endUnused func() // ends the stream, unless the link has been used

	maxFrame int         // set before the first read
	frames   chan []byte // closed after readErr is set
	readErr  error
	closed   chan struct{}
	once     sync.Once

	mu     sync.Mutex
	queue  [][]byte
	broken bool
	queued chan struct{}
}

func newStreamConn(stream pieceStream, abort func()) *streamConn {
	return &streamConn{
		stream: stream, abort: abort, begin: func() {}, endUnused: func() {}, maxFrame: MaxFrame,
		frames: make(chan []byte, 1), closed: make(chan struct{}), queued: make(chan struct{}, 1),
	}
}

func (c *streamConn) limitFrames(limit int) { c.maxFrame = min(cmp.Or(limit, MaxFrame), MaxFrame) }

func (c *streamConn) Send(ctx context.Context, frame []byte) error {
	c.begin()
	if err := ctx.Err(); err != nil {
		return err
	}
	if len(frame) > MaxFrame {
		return fmt.Errorf("a frame of %d bytes is over the limit of %d", len(frame), MaxFrame)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.broken {
		return link.ErrClosed
	}
	if len(c.queue) == maxUnsentFrames {
		c.broken = true
		return fmt.Errorf("%w: it has left %d frames unread", link.ErrClosed, maxUnsentFrames)
	}
	c.queue = append(c.queue, frame)
	select {
	case c.queued <- struct{}{}:
	default:
	}
	return nil
}

func (c *streamConn) Recv(ctx context.Context) ([]byte, error) {
	c.begin()
	select {
	case frame, ok := <-c.frames:
		if !ok {
			return nil, c.readErr
		}
		return frame, nil
	case <-c.closed:
		return nil, link.ErrClosed
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Close lets the queue drain, for a bounded time.
func (c *streamConn) Close() error {
	c.once.Do(func() {
		c.refuseSends()
		close(c.closed)
		c.endUnused()
		timer := time.AfterFunc(linkRendezvousTime, c.abort)
		context.AfterFunc(c.stream.Context(), func() { timer.Stop() })
	})
	return nil
}

// awaitDrain waits, if the link is closed, until the peer has all its frames.
func (c *streamConn) awaitDrain(ctx context.Context) {
	select {
	case <-c.closed:
	default:
		return
	}
	select {
	case <-c.stream.Context().Done():
	case <-ctx.Done():
	}
}

func (c *streamConn) refuseSends() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.broken = true
}

// write sends the queue until the link is closed and drained, or broken.
func (c *streamConn) write() {
	defer c.refuseSends()
	for last := false; !last; {
		select {
		case <-c.queued:
		case <-c.closed:
			last = true
		case <-c.stream.Context().Done():
			return
		}
		c.mu.Lock()
		frames := c.queue
		c.queue = nil
		c.mu.Unlock()
		for i, frame := range frames {
			frames[i] = nil
			if c.writeFrame(frame) != nil {
				return
			}
		}
	}
}

func (c *streamConn) writeFrame(frame []byte) error {
	piece := &linkpb.Piece{FrameSize: uint64(len(frame))}
	for {
		n := min(len(frame), pieceSize)
		piece.Data, frame = frame[:n], frame[n:]
		if err := c.stream.Send(piece); err != nil || len(frame) == 0 {
			return err
		}
		piece = new(linkpb.Piece)
	}
}

// read delivers frames until the stream ends. After Close it discards them,
// since the peer may have to finish sending before it reads our last frames.
func (c *streamConn) read() {
	defer close(c.frames)
	for {
		frame, err := c.readFrame()
		if err != nil {
			c.readErr = link.ErrClosed
			if !errors.Is(err, io.EOF) {
				c.readErr = fmt.Errorf("%w: %w", link.ErrClosed, fromStatus(err))
			}
			c.refuseSends()
			c.abort()
			return
		}
		select {
		case c.frames <- frame:
		case <-c.closed:
		}
	}
}

func (c *streamConn) readFrame() ([]byte, error) {
	piece, err := c.stream.Recv()
	if err != nil {
		return nil, err
	}
	if piece.GetFrameSize() > uint64(c.maxFrame) {
		return nil, fmt.Errorf("it announced a frame of %d bytes, over the limit of %d", piece.GetFrameSize(), c.maxFrame)
	}
	size := int(piece.GetFrameSize())
	if len(piece.GetData()) == size {
		return piece.GetData(), nil
	}
	// Beyond 32 MiB, memory is spent only as the bytes come.
	frame := make([]byte, 0, min(size, 32<<20))
	for {
		if len(piece.GetData()) != min(size-len(frame), pieceSize) {
			return nil, errors.New("it sent a piece that does not fit its frame")
		}
		if frame = append(frame, piece.GetData()...); len(frame) == size {
			return frame, nil
		}
		if piece, err = c.stream.Recv(); err != nil {
			return nil, err
		}
	}
}
