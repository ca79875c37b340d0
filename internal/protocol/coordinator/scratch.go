package coordinator

import (
	"sync"

	"github.com/quorate/quorate/internal/key/mldsa"
)

// A scratch hands out the vectors of one batch, all zero. Every secret vector of
// this package comes from one, so that release is the one place that wipes them.
// Reusing the memory also spares the garbage collector most of its work.
type scratch struct {
	polys  arena[mldsa.Poly]
	ntts   arena[mldsa.NTTPoly]
	masker mldsa.Masker
}

var scratches = sync.Pool{New: func() any { return new(scratch) }}

func newScratch() *scratch {
	s, _ := scratches.Get().(*scratch)
	return s
}

// release wipes all that s has handed out. Nothing may use s afterwards.
func (s *scratch) release() {
	s.polys.wipe()
	s.ntts.wipe()
	s.masker.Wipe()
	scratches.Put(s)
}

type arena[T mldsa.Poly | mldsa.NTTPoly] struct {
	block    []T   // its length is the part handed out
	outgrown [][]T // earlier blocks, still in use
}

func (a *arena[T]) take(n int) []T {
	if len(a.block)+n > cap(a.block) {
		a.outgrown = append(a.outgrown, a.block)
		a.block = make([]T, 0, 2*(cap(a.block)+n))
	}
	start := len(a.block)
	a.block = a.block[:start+n]
	return a.block[start : start+n : start+n]
}

func (a *arena[T]) wipe() {
	for _, block := range a.outgrown {
		clear(block)
	}
	clear(a.block)
	a.block, a.outgrown = a.block[:0], nil
}
