package transport

import (
	"fmt"
	"math/bits"
	"sync"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"
)

// buffers is the pool for messages on their way through gRPC. Its own pool
// leaves secrets in idle buffers, and gives a megabyte to any message over 32 KiB.
var buffers = new(wipingPool)

// A wipingPool keeps buffers by their size, a power of two, up to a megabyte.
type wipingPool [21]sync.Pool

func (p *wipingPool) Get(length int) *[]byte {
	class := bits.Len(uint(max(length, 1) - 1))
	if class >= len(p) {
		return new(make([]byte, length))
	}
	if b, ok := p[class].Get().(*[]byte); ok {
		*b = (*b)[:length]
		return b
	}
	return new(make([]byte, length, 1<<class))
}

func (p *wipingPool) Put(b *[]byte) {
	clear(*b)
	if class := bits.TrailingZeros(uint(cap(*b))); class < len(p) && cap(*b) == 1<<class {
		p[class].Put(b)
	}
}

// codec is the protobuf encoding, on buffers.
type codec struct{}

func (codec) Name() string { return "proto" }

func (codec) Marshal(v any) (mem.BufferSlice, error) {
	m, ok := v.(proto.Message)
	if !ok {
		return nil, fmt.Errorf("transport: %T is not a message", v)
	}
	b := buffers.Get(proto.Size(m))
	out := mem.BufferSlice{mem.NewBuffer(b, buffers)}
	if _, err := (proto.MarshalOptions{UseCachedSize: true}).MarshalAppend((*b)[:0], m); err != nil {
		out.Free()
		return nil, err
	}
	return out, nil
}

func (codec) Unmarshal(data mem.BufferSlice, v any) error {
	m, ok := v.(proto.Message)
	if !ok {
		return fmt.Errorf("transport: %T is not a message", v)
	}
	b := data.MaterializeToBuffer(buffers)
	defer b.Free()
	return proto.Unmarshal(b.ReadOnlyData(), m)
}
