package servicetest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
)

// A channel makes calls to one machine.
type channel struct {
	dialer *dialer
	callee *Machine
	inner  grpc.ClientConnInterface
}

func (c channel) Invoke(ctx context.Context, method string, args, reply any, _ ...grpc.CallOption) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.NewStream(ctx, &grpc.StreamDesc{}, method)
	if err != nil {
		return err
	}
	_ = stream.SendMsg(args) // RecvMsg tells why
	return stream.RecvMsg(reply)
}

func replyTypeOf(method string) (protoreflect.MessageType, error) {
	found, _ := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(strings.ReplaceAll(strings.TrimPrefix(method, "/"), "/", ".")))
	described, ok := found.(protoreflect.MethodDescriptor)
	if !ok {
		return nil, fmt.Errorf("servicetest: there is no method %s", method)
	}
	return protoregistry.GlobalTypes.FindMessageByName(described.Output().FullName())
}

func (c channel) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, _ ...grpc.CallOption) (grpc.ClientStream, error) {
	replyType, err := replyTypeOf(method)
	if err != nil {
		return nil, err
	}
	network, caller := c.dialer.machine.group.Network, c.dialer.machine
	e := network.begin(c.dialer.open, caller, c.callee, method)
	up, down := e.flows()
	s := &stream{ctx: ctx, up: up, replies: make(chan proto.Message, inFlight)}
	// That the caller has hung up is news that must cross too.
	unhook := context.AfterFunc(ctx, func() {
		_ = network.cross(e.ctx, caller, c.callee, network.arrival(caller, c.callee))
		e.end(nil)
	})
	go func() {
		s.result = down.carry(func(m *Message) {
			select {
			case s.replies <- m.Body:
			case <-e.ctx.Done():
			}
		})
		close(s.replies)
		unhook()
		e.end(nil)
	}()
	due := network.arrival(caller, c.callee)
	go func() {
		remoteCtx := e.ctx
		if deadline, ok := ctx.Deadline(); ok {
			var cancel context.CancelFunc
			remoteCtx, cancel = context.WithDeadline(e.ctx, deadline)
			defer cancel()
		}
		var remote grpc.ClientStream
		err := e.reach(e.ctx, due)
		if err == nil {
			remote, err = c.inner.NewStream(remoteCtx, desc, method)
		}
		if err == nil {
			go forward(up, down, remote)
		}
		for err == nil {
			reply := replyType.New().Interface()
			if err = remote.RecvMsg(reply); err == nil {
				down.send(e.ctx, parcel{message: &Message{Body: reply}})
			}
		}
		down.send(e.ctx, parcel{end: err})
	}()
	return s, nil
}

// forward carries the caller's messages to the callee.
func forward(up, down *flow, remote grpc.ClientStream) {
	end := up.carry(func(m *Message) {
		if err := remote.SendMsg(m.Body); err != nil && !errors.Is(err, io.EOF) {
			down.send(down.ctx, parcel{end: err})
		}
	})
	if errors.Is(end, io.EOF) {
		_ = remote.CloseSend() // never fails
	}
}

// A stream is the caller's end of a call.
type stream struct {
	ctx     context.Context
	up      *flow
	replies chan proto.Message
	result  error // set before replies is closed
}

var errNoMessage = errors.New("servicetest: that is not a message")

func (s *stream) Context() context.Context     { return s.ctx }
func (s *stream) Header() (metadata.MD, error) { return metadata.MD{}, nil }
func (s *stream) Trailer() metadata.MD         { return nil }

func (s *stream) CloseSend() error {
	s.up.send(s.ctx, parcel{end: io.EOF})
	return nil
}

func (s *stream) SendMsg(m any) error {
	body, ok := m.(proto.Message)
	if !ok {
		return errNoMessage
	}
	if s.ctx.Err() != nil || s.up.ctx.Err() != nil || !s.up.send(s.ctx, parcel{message: &Message{Body: proto.Clone(body)}}) {
		return io.EOF // as in gRPC, RecvMsg tells why
	}
	return nil
}

func (s *stream) RecvMsg(m any) error {
	into, ok := m.(proto.Message)
	if !ok {
		return errNoMessage
	}
	select {
	case reply, ok := <-s.replies:
		if ok {
			proto.Reset(into)
			proto.Merge(into, reply)
			return nil
		}
		if s.ctx.Err() == nil {
			return s.result
		}
	case <-s.ctx.Done():
	}
	return s.ctx.Err()
}
