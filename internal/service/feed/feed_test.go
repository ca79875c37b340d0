package feed

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
)

func receive(size int, chunks [][]byte) ([]byte, error) {
	return io.ReadAll(Receive(int64(size), func() (*commonpb.Chunk, error) {
		if len(chunks) == 0 {
			return nil, io.EOF
		}
		chunk := &commonpb.Chunk{Data: chunks[0]}
		chunks = chunks[1:]
		return chunk, nil
	}))
}

func TestRoundTrip(t *testing.T) {
	message := make([]byte, 2*ReadSize+1)
	_, _ = rand.NewChaCha8([32]byte{}).Read(message)
	for _, size := range []int{0, 1, ChunkSize - 1, ChunkSize, ChunkSize + 1, ReadSize, len(message)} {
		var chunks [][]byte
		err := Send(request.Bytes(message[:size]), func(c *commonpb.Chunk) error {
			chunks = append(chunks, bytes.Clone(c.GetData()))
			return nil
		})
		got, failure := receive(size, chunks)
		if err != nil || failure != nil || !bytes.Equal(got, message[:size]) {
			t.Errorf("%d bytes: %v, %v", size, err, failure)
		}
	}
}

func TestShortSourceIsNotThePeersFault(t *testing.T) {
	err := Send(request.At(bytes.NewReader([]byte{1}), 2), func(*commonpb.Chunk) error { return nil })
	if !errors.Is(err, ErrSource) {
		t.Fatalf("got %v", err)
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(uint32(5), uint32(5), uint32(0))
	f.Add(uint32(5), uint32(1), uint32(4))
	f.Add(uint32(5), uint32(6), uint32(0))
	f.Add(uint32(ChunkSize+2), uint32(ChunkSize), uint32(2))
	f.Add(uint32(3*ChunkSize), uint32(ChunkSize), uint32(ChunkSize))
	f.Fuzz(func(t *testing.T, size, first, second uint32) {
		size, first, second = size%(4*ChunkSize), first%(2*ChunkSize), second%(2*ChunkSize)
		got, err := receive(int(size), [][]byte{make([]byte, first), make([]byte, second)})
		valid := size == 0 || size == first && first <= ChunkSize || first == ChunkSize && second <= ChunkSize && size == first+second
		if valid && (err != nil || len(got) != int(size)) || !valid && !errors.Is(err, fault.ErrInput) {
			t.Fatalf("got %d bytes, %v", len(got), err)
		}
	})
}
