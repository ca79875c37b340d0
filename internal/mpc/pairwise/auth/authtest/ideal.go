// Package authtest is the ideal twin of package auth, for tests of the layers
// above it. A dealer makes everything from a seed, so nothing here is secret.
package authtest

import (
	"context"
	"errors"
	"fmt"

	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
)

// tableLanes is the number of distinct triples that an ideal source holds. They
// fit in the processor's cache.
const tableLanes = 2048

var errClosed = errors.New("authtest: source is closed")

// Sources returns an ideal source for each party. They send nothing and never
// wait for each other.
//
// Random bits are fresh. Triples are copied from random places in a small
// table, so they are correct but repeat.
func Sources(parties int, seed uint64) []auth.Source {
	dealer := block.NewPRG(block.Block{Lo: seed})
	keys := make([]auth.Key, parties)
	for i := range keys {
		keys[i] = auth.NewKey(i, parties, next(dealer))
	}
	a, b, c := make([]block.Bits, parties), make([]block.Bits, parties), make([]block.Bits, parties)
	sumA, sumB, sumC := block.NewBits(tableLanes), block.NewBits(tableLanes), block.NewBits(tableLanes)
	for i := range keys {
		a[i], b[i], c[i] = drawShare(dealer, sumA), drawShare(dealer, sumB), drawShare(dealer, sumC)
	}
	sumA.AND(sumA, sumB)
	sumC.XOR(sumC, sumA)
	c[0].XOR(c[0], sumC)

	common := next(dealer)
	sources := make([]auth.Source, parties)
	for i := range sources {
		s := &source{keys: keys, self: i, common: block.NewPRG(common)}
		for t, shares := range [][]block.Bits{a, b, c} {
			s.table[t] = keys[i].NewVec(tableLanes)
			s.authenticate(s.table[t], shares)
		}
		sources[i] = s
	}
	return sources
}

func next(g *block.PRG) block.Block {
	var b [1]block.Block
	g.Blocks(b[:])
	return b[0]
}

// drawShare returns random bits, and adds them to sum.
func drawShare(g *block.PRG, sum block.Bits) block.Bits {
	share := make(block.Bits, len(sum))
	g.Bits(share)
	sum.XOR(sum, share)
	return share
}

// A source replays the dealer: all parties draw the same values from common,
// and each keeps its own.
type source struct {
	keys   []auth.Key
	self   int
	common *block.PRG
	table  [3]auth.Vec
	closed bool
}

func (s *source) Key() auth.Key   { return s.keys[s.self] }
func (s *source) Expect(_, _ int) {}
func (s *source) Close()          { s.closed = true }

func (s *source) usable(ctx context.Context) error {
	if s.closed {
		return errClosed
	}
	return ctx.Err()
}

// authenticate fills dst with this party's view of the given shares.
func (s *source) authenticate(dst auth.Vec, shares []block.Bits) {
	copy(dst.Bits, shares[s.self])
	seed := next(s.common)
	pair := func(owner, verifier int) *block.PRG {
		return block.NewPRG(seed.XOR(block.Block{Lo: uint64(owner), Hi: uint64(verifier)}))
	}
	for j, key := range s.keys {
		if j != s.self {
			pair(j, s.self).Blocks(dst.Key[j])
			pair(s.self, j).Blocks(dst.MAC[j])
			block.XORConstIf(dst.MAC[j], dst.MAC[j], key.Δ, dst.Bits)
		}
	}
}

func (s *source) Random(ctx context.Context, dst auth.Vec) error {
	if err := s.usable(ctx); err != nil {
		return err
	}
	shares := make([]block.Bits, len(s.keys))
	for i := range shares {
		shares[i] = block.NewBits(dst.N)
		s.common.Bits(shares[i])
	}
	s.authenticate(dst, shares)
	return nil
}

func (s *source) Triples(ctx context.Context, a, b, c auth.Vec) error {
	if err := s.usable(ctx); err != nil {
		return err
	}
	for done := 0; done < a.N; {
		from := int(next(s.common).Lo%(tableLanes/128)) * 64
		n := min(a.N-done, tableLanes-from)
		for t, dst := range [...]auth.Vec{a, b, c} {
			dst.CopyLanes(done, s.table[t], from, n)
		}
		done += n
	}
	return nil
}

// Open returns the value that the parties' views share, or an error if any MAC
// is wrong.
func Open(keys []auth.Key, views []auth.Vec) (block.Bits, error) {
	n := views[0].N
	value, want := block.NewBits(n), make([]block.Block, n)
	for i, v := range views {
		value.XOR(value, v.Bits)
		for j, key := range keys {
			if j == i {
				continue
			}
			block.XORConstIf(want, views[j].Key[i], key.Δ, v.Bits)
			for lane := range want {
				if want[lane] != v.MAC[j][lane] {
					return nil, fmt.Errorf("lane %d: party %d's MAC for party %d is wrong", lane, i, j)
				}
			}
		}
	}
	value.Trim(n)
	return value, nil
}
