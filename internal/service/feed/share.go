package feed

import (
	"io"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/key/request"
)

const (
	// sharedBlocks is how many reads the first reader may be ahead of the last.
	sharedBlocks = 4
	// lagPatience is how long it then waits, before it counts on one reader fewer.
	lagPatience = 500 * time.Millisecond
)

// Share returns m for so many calls of Send at the same time, which then read it
// once between them. One that begins late or falls behind reads for itself.
func Share(m *request.Message, readers int) *request.Message {
	return request.At(&shared{source: m.Open(), readers: readers}, m.Size())
}

type shared struct {
	source io.ReaderAt

	mu      sync.Mutex
	readers int
	next    int64    // where the window ends
	window  []*block // what some readers have asked for, and others not yet
}

type block struct {
	offset  int64
	asked   int
	dropped chan struct{} // closed when it leaves the window

	filled chan struct{} // closed once data and err are final
	data   []byte
	err    error
}

func (s *shared) ReadAt(p []byte, offset int64) (int, error) {
	b, first := s.claim(offset, len(p))
	if b == nil {
		return s.source.ReadAt(p, offset)
	}
	if first {
		if n, err := s.source.ReadAt(b.data, offset); n < len(p) {
			b.err = err
		}
		close(b.filled)
	}
	if <-b.filled; b.err != nil {
		return 0, b.err
	}
	return copy(p, b.data), nil
}

// claim returns the block for a read, if it can be shared. Its first reader fills it.
func (s *shared) claim(offset int64, size int) (_ *block, first bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for offset == s.next && len(s.window) == sharedBlocks {
		oldest := s.window[0]
		s.mu.Unlock()
		select {
		case <-oldest.dropped:
		case <-time.After(lagPatience):
		}
		s.mu.Lock()
		if len(s.window) > 0 && s.window[0] == oldest {
			s.readers = oldest.asked
			s.dropRead()
		}
	}
	if first = offset == s.next && s.readers > 1; first {
		s.window = append(s.window, &block{offset: offset, data: make([]byte, size), dropped: make(chan struct{}), filled: make(chan struct{})})
		s.next += int64(size)
	}
	for _, b := range s.window {
		if b.offset == offset && len(b.data) == size {
			b.asked++
			s.dropRead()
			return b, first
		}
	}
	return nil, false
}

func (s *shared) dropRead() {
	for len(s.window) > 0 && s.window[0].asked >= s.readers {
		close(s.window[0].dropped)
		s.window[0], s.window = nil, s.window[1:]
	}
}
