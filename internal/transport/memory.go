package transport

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/transport/rpc/linkpb"
)

// Memory is a network within one process. Messages are encoded as on the wire,
// so parties share no memory, and both identities are checked. It keeps no
// state for a pair of parties, so that 255 of them may all call each other.
type Memory struct {
	// Resolve, if set, returns the Server at an address where nobody listens. It
	// is asked at every call, and may start the party then.
	Resolve func(address string) (*Server, error)

	listeners sync.Map // *memoryListener, by address
}

// Dialer implements Network.
func (m *Memory) Dialer(id *group.Identity, manifest digest.Digest) Dialer {
	ctx, cancel := context.WithCancel(context.Background())
	return &memoryDialer{network: m, id: id.Public(), manifest: manifest, open: ctx, cancel: cancel}
}

type memoryDialer struct {
	network  *Memory
	id       *group.PublicIdentity
	manifest digest.Digest
	open     context.Context
	cancel   context.CancelFunc
}

func (d *memoryDialer) Dial(t Target) grpc.ClientConnInterface { return memoryChannel{d, t} }
func (d *memoryDialer) Close()                                 { d.cancel() }

// reach stands in for the connection and its TLS handshake.
func (d *memoryDialer) reach(ctx context.Context, t Target) (callee, error) {
	if d.open.Err() != nil {
		return callee{}, errDialerClosed
	}
	c, err := d.connect(ctx, t)
	if err == nil && !slices.ContainsFunc(c.directory.Identities(), func(id *group.Identity) bool {
		return t.Identity == nil || id.Public().Fingerprint() == t.Identity.Fingerprint()
	}) {
		c.leave()
		err = ErrWrongIdentity
	}
	if err != nil {
		return callee{}, &callError{code: codes.Unavailable, text: err.Error(), cause: err}
	}
	return c, nil
}

func (d *memoryDialer) connect(ctx context.Context, t Target) (callee, error) {
	address := t.Address
	found, _ := d.network.listeners.Load(address)
	l, listens := found.(*memoryListener)
	if !listens && d.network.Resolve != nil {
		server, err := d.network.Resolve(address)
		return callee{server, context.Background(), func() {}}, err
	}
	c, err := callee{}, errNobodyListens
	if listens {
		c, err = l.accept(ctx)
	}
	if err != nil {
		return callee{}, fmt.Errorf("%s: %w", address, err)
	}
	if _, known := c.directory.Lookup(d.id); !known && !t.AsStranger {
		c.refused(RefusedIdentity, fmt.Errorf("%w %s", errUnknownIdentity, d.id))
		c.leave()
		return callee{}, fmt.Errorf("%s: %w", address, ErrUnknownToPeer)
	}
	return c, nil
}

func (d *memoryDialer) Join(ctx context.Context, t Target, session digest.Digest) (link.Conn, error) {
	server, err := d.reach(ctx, t)
	if err != nil {
		return nil, err
	}
	defer server.leave()
	if _, _, err := server.authorize(d.id, d.manifest, linkpb.Link_Join_FullMethodName); err != nil {
		return nil, fromStatus(err)
	}
	near, far := link.Pipe()
	if err := server.links.offer(meeting{session, d.id.Fingerprint()}, far); err != nil {
		return nil, err
	}
	return near, nil
}

type memoryChannel struct {
	dialer *memoryDialer
	target Target
}

func (c memoryChannel) Invoke(ctx context.Context, method string, args, reply any, _ ...grpc.CallOption) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.NewStream(ctx, &grpc.StreamDesc{}, method)
	if err != nil {
		return err
	}
	if err := stream.SendMsg(args); err != nil && err != io.EOF { //nolint:errorlint // io.EOF is returned bare
		return err
	}
	return stream.RecvMsg(reply)
}

// memoryWindow is how many messages one end may be ahead of the other.
const memoryWindow = 4

func (c memoryChannel) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, _ ...grpc.CallOption) (grpc.ClientStream, error) {
	d := c.dialer
	server, err := d.reach(ctx, c.target)
	if err != nil {
		return nil, err
	}
	up, down := make(chan mem.BufferSlice, memoryWindow), make(chan mem.BufferSlice, memoryWindow)
	// As over a network, the handler gets the caller's deadline but none of its values.
	handling, end := context.WithCancel(d.open)
	if deadline, ok := ctx.Deadline(); ok {
		end()
		handling, end = context.WithDeadline(d.open, deadline)
	}
	unhookCaller, unhookServer := context.AfterFunc(ctx, end), context.AfterFunc(server.open, end)
	call := &memoryCall{ctx: ctx, up: up, down: down, handling: handling, done: make(chan struct{}), oneReply: !desc.ServerStreams}
	call.closeSend = sync.OnceFunc(func() { close(up) })
	id := d.id
	if c.target.AsStranger {
		id = nil
	}
	go func() {
		call.result = server.dispatch(id, d.manifest, method, &memoryHandler{ctx: handling, up: up, down: down})
		if call.result != nil && server.open.Err() != nil {
			call.result = ErrConnectionLost
		}
		close(call.done)
		unhookCaller()
		unhookServer()
		end()
		server.leave()
	}()
	return call, nil
}

// A memoryCall is the caller's end of a stream.
type memoryCall struct {
	ctx, handling context.Context
	up, down      chan mem.BufferSlice
	closeSend     func()
	oneReply      bool
	done          chan struct{}
	result        error // set before done is closed
}

func (c *memoryCall) Context() context.Context     { return c.ctx }
func (c *memoryCall) Header() (metadata.MD, error) { return metadata.MD{}, nil }
func (c *memoryCall) Trailer() metadata.MD         { return nil }

func (c *memoryCall) CloseSend() error {
	c.closeSend()
	return nil
}

func (c *memoryCall) SendMsg(m any) error {
	b, err := encode(m)
	if err != nil {
		return fromStatus(err)
	}
	select {
	case c.up <- b:
		return nil
	case <-c.handling.Done():
		return io.EOF // as in gRPC, RecvMsg tells why
	}
}

func (c *memoryCall) RecvMsg(m any) error {
	b, err := c.next()
	if err != nil {
		return err
	}
	if c.oneReply {
		if _, err := c.next(); err != nil && err != io.EOF { //nolint:errorlint // io.EOF is returned bare
			return err
		}
	}
	return fromStatus(decode(b, m))
}

func (c *memoryCall) next() (mem.BufferSlice, error) {
	select {
	case b := <-c.down:
		return b, nil
	case <-c.done:
		if len(c.down) > 0 {
			return <-c.down, nil
		}
		if c.result == nil {
			return nil, io.EOF
		}
		return nil, fromStatus(c.result)
	case <-c.ctx.Done():
		return nil, fromStatus(status.FromContextError(c.ctx.Err()).Err())
	}
}

// A memoryHandler is the handler's end of a stream.
type memoryHandler struct {
	ctx      context.Context
	up, down chan mem.BufferSlice
}

func (h *memoryHandler) Context() context.Context     { return h.ctx }
func (h *memoryHandler) SetHeader(metadata.MD) error  { return nil }
func (h *memoryHandler) SendHeader(metadata.MD) error { return nil }
func (h *memoryHandler) SetTrailer(metadata.MD)       {}

func (h *memoryHandler) SendMsg(m any) error {
	b, err := encode(m)
	if err != nil {
		return err
	}
	select {
	case h.down <- b:
		return nil
	case <-h.ctx.Done():
		return status.FromContextError(h.ctx.Err()).Err()
	}
}

func (h *memoryHandler) RecvMsg(m any) error {
	select {
	case b, ok := <-h.up:
		if !ok {
			return io.EOF
		}
		return decode(b, m)
	case <-h.ctx.Done():
		return status.FromContextError(h.ctx.Err()).Err()
	}
}

func encode(m any) (mem.BufferSlice, error) {
	b, err := codec{}.Marshal(m)
	if b.Len() > MaxMemberMessage {
		defer b.Free()
		return nil, status.Errorf(codes.InvalidArgument, "message too large: %d bytes, over the limit of %d", b.Len(), MaxMemberMessage)
	}
	return b, err
}

func decode(b mem.BufferSlice, m any) error {
	defer b.Free()
	return codec{}.Unmarshal(b, m)
}
