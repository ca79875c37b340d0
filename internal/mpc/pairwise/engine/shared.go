package engine

import (
	"context"
	"slices"

	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
)

// everyone is the owner of a mask in which all parties have a share.
const everyone = -1

// A Shared is a vector of secret bits: one wire of a circuit. Its value is the
// XOR of an authenticated shared mask and public bits.
//
// The wires of a [Private] and the outputs of a [Plan] exist before their
// values do. Until then they can be the inputs of a plan, and nothing else.
type Shared struct {
	*secret
	// If owner is a party, the mask is that party's share of random alone.
	random auth.Vec
	owner  int
	masked block.Bits // nil until the wire has a value
	bare   bool       // random has lost its MACs and keys
}

// Lanes returns the number of bits.
func (s *Shared) Lanes() int { return s.random.N }

// A Word is a list of wires: as a rule one number in each lane, least
// significant bit first.
type Word []*Shared

// Wipe erases the wires, which can then no longer be used.
func (w Word) Wipe() {
	for _, s := range w {
		s.wipeLocked()
	}
}

// newShared returns a wire with that mask and no value yet.
func (e *Engine) newShared(mask auth.Vec) *Shared {
	return &Shared{secret: e.hold(mask.Free), random: mask, owner: everyone}
}

// newValue returns a wire with that value.
func (e *Engine) newValue(value auth.Vec) *Shared {
	s := e.newShared(value)
	s.masked = block.NewBits(value.N)
	return s
}

// loadMask sets dst to the mask of s.
func (e *Engine) loadMask(dst auth.Vec, s *Shared) {
	if s.owner == everyone {
		dst.Set(s.random)
	} else {
		e.key.Part(dst, s.random, s.owner)
	}
}

// loadValue sets dst to the value of s.
func (e *Engine) loadValue(dst auth.Vec, s *Shared) {
	e.loadMask(dst, s)
	e.key.AddPublic(dst, 0, s.masked)
}

// checkHeld refuses wires that are not of this run, or erased.
func (e *Engine) checkHeld(wires Word) error {
	for i, s := range wires {
		if s == nil || !s.usable(e) {
			return misuse("wire %d is erased, or not of this run", i)
		}
	}
	return nil
}

// checkWires refuses those, and wires without their MACs.
func (e *Engine) checkWires(wires Word) error {
	if err := e.checkHeld(wires); err != nil {
		return err
	}
	if i := slices.IndexFunc(wires, func(s *Shared) bool { return s.bare }); i >= 0 {
		return misuse("wire %d has dropped its MACs", i)
	}
	return nil
}

// checkValues refuses all those, and wires that have no value yet.
func (e *Engine) checkValues(wires Word) error {
	if err := e.checkWires(wires); err != nil {
		return err
	}
	for i, s := range wires {
		if s.masked == nil {
			return misuse("wire %d has no value yet", i)
		}
	}
	return nil
}

// Random returns width wires of uniform bits that no party knows.
func (e *Engine) Random(ctx context.Context, width, lanes int) (Word, error) {
	var word Word
	err := e.do(func() error {
		if width < 1 || lanes < 1 {
			return misuse("%d random wires of %d lanes", width, lanes)
		}
		e.need(width*lanes, 0)
		for range width {
			s := e.newValue(e.key.NewVec(lanes))
			word = append(word, s)
			if err := e.source.Random(ctx, s.random); err != nil {
				return err
			}
		}
		return nil
	})
	return orNil(word, err)
}

// Gather returns a new wire whose lane i is lane picks[i] of the wires in from,
// laid end to end. It sends nothing. The picks are public.
func (e *Engine) Gather(picks []int, from ...*Shared) (*Shared, error) {
	var out *Shared
	err := e.do(func() error {
		if err := e.checkValues(from); err != nil {
			return err
		}
		if len(picks) == 0 {
			return misuse("no lanes to gather")
		}
		starts := []int{0} // of each wire
		for i, s := range from {
			starts = append(starts, starts[i]+s.Lanes())
		}
		if slices.Min(picks) < 0 || slices.Max(picks) >= starts[len(from)] {
			return misuse("a pick is not one of the %d lanes", starts[len(from)])
		}
		values := make([]auth.Vec, len(from))
		for i, s := range from {
			values[i] = e.key.NewVec(s.Lanes())
			defer values[i].Free()
			e.loadValue(values[i], s)
		}
		out = e.newValue(e.key.NewVec(len(picks)))
		for i := 0; i < len(picks); {
			// Consecutive lanes of one wire are copied at once.
			next, _ := slices.BinarySearch(starts, picks[i]+1)
			run := 1
			for i+run < len(picks) && picks[i+run] == picks[i]+run && picks[i]+run < starts[next] {
				run++
			}
			out.random.CopyLanes(i, values[next-1], picks[i]-starts[next-1], run)
			i += run
		}
		return nil
	})
	return orNil(out, err)
}

// orNil keeps a partial result from a caller that gets an error.
func orNil[T any](result T, err error) (T, error) {
	if err != nil {
		var none T
		return none, err
	}
	return result, nil
}
