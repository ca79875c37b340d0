// Package feed streams the message of a request from one party to another, in
// bounded memory. Chunks have a fixed size, so that a bound on the wait for
// each is a lower bound on the sender's speed.
package feed

import (
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
)

const (
	// ChunkSize is the size of every chunk but the last.
	ChunkSize = 128 << 10
	// ReadSize is the most that is read from a message at once. It is several
	// chunks, since a read may cost a round trip to the client.
	ReadSize = 4 * ChunkSize
)

// ErrSource is wrapped by a failure to read the message, which is no fault of
// the party that it was being sent to.
var ErrSource = errors.New("cannot read the message")

// Send passes all of m to send. A nil or empty message has no chunks. send must
// be done with a chunk when it returns, as a gRPC stream's Send is.
func Send(m *request.Message, send func(*commonpb.Chunk) error) error {
	if m == nil {
		return nil
	}
	return SendPart(m, 0, m.Size(), send)
}

var buffers = sync.Pool{New: func() any { return new([ReadSize]byte) }}

// SendPart is Send for size bytes from offset.
func SendPart(m *request.Message, offset, size int64, send func(*commonpb.Chunk) error) error {
	r := io.NewSectionReader(m.Open(), offset, size)
	buffer := buffers.Get().(*[ReadSize]byte)
	defer buffers.Put(buffer)
	for size > 0 {
		part := buffer[:min(size, ReadSize)]
		if _, err := io.ReadFull(r, part); err != nil {
			return fmt.Errorf("%w: %w", ErrSource, err)
		}
		size -= int64(len(part))
		for len(part) > 0 {
			n := min(len(part), ChunkSize)
			if err := send(&commonpb.Chunk{Data: part[:n]}); err != nil {
				return err
			}
			part = part[n:]
		}
	}
	return nil
}

// Receive returns the size bytes that Send passes on. It calls recv only while
// some are missing. A nil chunk counts as an empty one, and is refused.
func Receive(size int64, recv func() (*commonpb.Chunk, error)) io.Reader {
	return &reader{missing: size, recv: recv}
}

type reader struct {
	missing int64
	recv    func() (*commonpb.Chunk, error)
	unread  []byte
}

func (r *reader) Read(p []byte) (int, error) {
	if len(r.unread) == 0 {
		if r.missing <= 0 {
			return 0, io.EOF
		}
		chunk, err := r.recv()
		if errors.Is(err, io.EOF) {
			return 0, fault.Input(fmt.Errorf("the message ended %d bytes early", r.missing))
		}
		if err != nil {
			return 0, err
		}
		if want := min(r.missing, ChunkSize); int64(len(chunk.GetData())) != want {
			return 0, fault.Input(fmt.Errorf("a chunk of the message has %d bytes, and must have %d", len(chunk.GetData()), want))
		}
		r.unread = chunk.GetData()
		r.missing -= int64(len(r.unread))
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}
