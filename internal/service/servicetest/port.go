package servicetest

import (
	"context"
	"errors"
	"io"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/linkpb"
)

// Network returns the network as a command on this machine has it.
func (m *Machine) Network() transport.Network { return port{m, m.group.life} }

// Dial returns a connection on which a test calls to under this machine's own
// identity and manifest, as a faulty member or client could.
func (m *Machine) Dial(to *Machine) grpc.ClientConnInterface {
	epoch, err := m.Home.Current()
	if err != nil {
		return transport.Failing(err)
	}
	id, err := m.Home.Identity()
	if err != nil {
		return transport.Failing(err)
	}
	return m.Network().Dialer(id, epoch.Manifest.Hash()).Dial(transport.Target{Address: to.Address()})
}

// Replay makes a new call of the recorded messages, which one caller sent in one
// call. It returns the replies, and how the call ended.
func Replay(ctx context.Context, recorded ...*Message) (replies []proto.Message, err error) {
	first := recorded[0]
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := first.From.Dial(first.To).NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, first.Method)
	if err != nil {
		return nil, err
	}
	replyType, err := replyTypeOf(first.Method)
	if err != nil {
		return nil, err
	}
	for _, m := range recorded {
		_ = stream.SendMsg(m.Body) // RecvMsg tells why
	}
	_ = stream.CloseSend() // never fails
	for {
		reply := replyType.New().Interface()
		if err := stream.RecvMsg(reply); errors.Is(err, io.EOF) {
			return replies, nil
		} else if err != nil {
			return replies, err
		}
		replies = append(replies, reply)
	}
}

// A port is the network as one process has it. Nothing leaves once life has ended.
type port struct {
	machine *Machine
	life    context.Context
}

func (p port) Listen(ctx context.Context, address string) (transport.Listener, error) {
	return p.machine.group.memory.Listen(ctx, address)
}

func (p port) Dialer(id *group.Identity, manifest digest.Digest) transport.Dialer {
	d := &dialer{port: p, inner: p.machine.group.memory.Dialer(id, manifest)}
	d.open, d.close = context.WithCancel(p.life)
	return d
}

// A dialer puts the Network's rules between a caller and a transport.Memory.
type dialer struct {
	port
	inner transport.Dialer
	open  context.Context
	close context.CancelFunc
}

func (d *dialer) Close() {
	d.close()
	d.inner.Close()
}

func (d *dialer) Dial(t transport.Target) grpc.ClientConnInterface {
	callee := d.machine.group.at(t.Address)
	if callee == nil {
		return d.inner.Dial(t) // which says that nobody is there
	}
	return channel{d, callee, d.inner.Dial(t)}
}

func (d *dialer) Join(ctx context.Context, t transport.Target, session digest.Digest) (link.Conn, error) {
	g := d.machine.group
	callee := g.at(t.Address)
	if callee == nil {
		return d.inner.Join(ctx, t, session)
	}
	e := g.begin(d.life, d.machine, callee, linkpb.Link_Join_FullMethodName)
	unhook := context.AfterFunc(ctx, func() { e.end(context.Cause(ctx)) })
	var remote link.Conn
	err := e.reach(e.ctx, g.arrival(d.machine, callee))
	if unhook(); err == nil {
		remote, err = d.inner.Join(ctx, t, session)
	}
	if err != nil {
		e.end(err)
		return nil, err
	}
	near, local := link.Pipe()
	up, down := e.flows()
	// The frames sent before a dialer closes still arrive.
	unhook = context.AfterFunc(d.open, func() { _ = near.Close() })
	go func() {
		var wg sync.WaitGroup
		wg.Go(func() { relay(up, local, remote) })
		relay(down, remote, local)
		wg.Wait()
		unhook()
		e.end(nil)
	}()
	return near, nil
}

// relay carries one direction of a link, and its end.
func relay(f *flow, source, sink link.Conn) {
	go func() {
		for {
			frame, err := source.Recv(f.ctx)
			if err != nil {
				f.send(f.ctx, parcel{end: err})
				return
			}
			f.send(f.ctx, parcel{message: &Message{Frame: frame}})
		}
	}()
	_ = f.carry(func(m *Message) { _ = sink.Send(f.ctx, m.Frame) }) // a closed sink shows in the other direction
	_ = sink.Close()
}
