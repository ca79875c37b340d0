package engine

import (
	"context"
	"slices"

	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
)

// maxWidth is the most bits that a number of a [Private] can have.
const maxWidth = 32

// A Private is a vector of numbers that one party knows, as authenticated bits.
//
// It starts as random bits r of its owner's, on which circuits can be planned
// and proofs prepared. [Engine.Assign] then makes f public, once, and its bits
// are r ⊕ f.
type Private struct {
	owner int
	wires Word
}

// A Reservation holds one Private for each party, by party.
type Reservation []*Private

// Reserve returns, for each party, room for lanes numbers of width bits.
func (e *Engine) Reserve(ctx context.Context, width, lanes int) (Reservation, error) {
	r := make(Reservation, e.Parties())
	err := e.do(func() error {
		if width < 1 || width > maxWidth || lanes < 1 {
			return misuse("a reservation of %d lanes of %d bits", lanes, width)
		}
		for owner := range r {
			r[owner] = &Private{owner: owner}
		}
		e.need(width*lanes, 0)
		for range width {
			// The shares of one random vector are independent, so it serves all.
			random := e.key.NewVec(lanes)
			for owner, p := range r {
				erase := func() { wipePart(random, e.Self(), owner) }
				p.wires = append(p.wires, &Shared{secret: e.hold(erase), random: random, owner: owner})
			}
			if err := e.source.Random(ctx, random); err != nil {
				return err
			}
		}
		return nil
	})
	return orNil(r, err)
}

// wipePart erases what party self holds of owner's share of v.
func wipePart(v auth.Vec, self, owner int) {
	block.Free(&v.Key[owner])
	if self == owner {
		clear(v.Bits)
		for j := range v.MAC {
			block.Free(&v.MAC[j])
		}
	}
}

// Wipe erases every party's Private.
func (r Reservation) Wipe() {
	for _, p := range r {
		p.wires.Wipe()
	}
}

// DropMACs erases and frees the MACs and keys of r, which are nearly all of its
// memory. Plans and proofs that have been prepared on r do not need them. After
// this r can still take an [Input], and be claimed, but nothing else can read it.
func (r Reservation) DropMACs() {
	e := r[0].wires[0].engine
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, p := range r {
		for _, s := range p.wires {
			s.bare = true
			s.random.FreeMACs()
		}
	}
}

// Wires returns the bits of the numbers, least significant first.
func (p *Private) Wires() Word { return slices.Clip(p.wires) }

func (p *Private) lanes() int { return p.wires[0].Lanes() }

// Value returns the numbers of a Private that this party owns and that has been
// assigned. The caller wipes them after use.
func (e *Engine) Value(p *Private) ([]uint32, error) {
	var values []uint32
	err := e.do(func() error {
		if err := e.checkValues(p.wires); err != nil {
			return err
		}
		if p.owner != e.Self() {
			return misuse("party %d asks for a value of party %d", e.Self(), p.owner)
		}
		planes := make([]circuit.Plain, len(p.wires))
		for i, s := range p.wires {
			planes[i] = circuit.NewPlain(s.Lanes())
			defer clear(planes[i])
			block.Bits(planes[i]).XOR(s.random.Bits, s.masked)
		}
		values = circuit.Values(planes, p.lanes())
		return nil
	})
	return values, err
}

// An Assignment gives a Private its value.
type Assignment struct {
	to       *Private
	isOutput bool
	values   []uint32
	from     Word
}

// Input assigns numbers of the owner's choice, one for each lane. At the other
// parties, values is ignored.
func Input(to *Private, values []uint32) Assignment { return Assignment{to: to, values: values} }

// Output assigns the value of shared wires, and so opens it to the owner alone.
// From the wires of another Private it makes a copy that its owner cannot
// falsify, which is how a proof prepared ahead comes to cover older bits.
func Output(to *Private, from Word) Assignment {
	return Assignment{to: to, isOutput: true, from: from}
}

// Assign carries out all the assignments in one flight. If there is an [Output]
// among them, it settles first.
func (e *Engine) Assign(ctx context.Context, assignments ...Assignment) error {
	return e.do(func() error {
		if err := e.checkAssignments(assignments); err != nil {
			return err
		}
		var inputs, outputs Word
		var sums []sum
		var own []block.Bits
		sizes := make([]int, e.Parties())
		for _, a := range assignments {
			if a.isOutput {
				outputs = append(outputs, a.to.wires...)
				for i, s := range a.to.wires {
					value, mask := e.key.NewVec(s.Lanes()), e.key.NewVec(s.Lanes())
					defer value.Free()
					defer mask.Free()
					e.loadValue(value, a.from[i])
					e.loadMask(mask, s)
					sums = append(sums, sum{value, mask})
				}
				continue
			}
			inputs = append(inputs, a.to.wires...)
			sizes[a.to.owner] += len(a.to.wires) * bitsSize(a.to.lanes())
			if a.to.owner == e.Self() {
				own = append(own, maskInput(a)...)
			}
		}
		if len(outputs) > 0 {
			if err := e.settle(ctx); err != nil {
				return err
			}
		}

		o := e.newOpening(sums)
		defer o.wipe()
		bodies, err := e.flight(ctx, stepAssign, func(to int) []byte {
			frame := e.newFrame(sizes[e.Self()] + o.size)
			for _, f := range own {
				frame = append(frame, f.Bytes()...)
			}
			return o.append(frame, to)
		}, func(from int) int { return sizes[from] + o.size })
		if err != nil {
			return err
		}
		if err := e.readInputs(inputs, own, bodies); err != nil {
			return err
		}
		opened, err := o.finish(bodies, CheckPrivateMAC)
		for i, f := range opened {
			outputs[i].masked = f
			e.observe(OpenedPrivateOutput, "", outputs[i].owner, outputs[i].Lanes(), f.Bytes())
		}
		return err
	})
}

func (e *Engine) checkAssignments(assignments []Assignment) error {
	seen := make(map[*Private]bool)
	for _, a := range assignments {
		if a.to == nil {
			return misuse("an assignment to nothing")
		}
		check := e.checkWires
		if !a.isOutput {
			check = e.checkHeld
		}
		if err := check(a.to.wires); err != nil {
			return err
		}
		// Two values under one mask would show their difference.
		if seen[a.to] || a.to.wires[0].masked != nil {
			return misuse("a private value is assigned twice")
		}
		seen[a.to] = true
		if err := e.checkSource(a); err != nil {
			return err
		}
	}
	return nil
}

// checkSource refuses a value that does not have the shape of its Private.
func (e *Engine) checkSource(a Assignment) error {
	width, lanes := len(a.to.wires), a.to.lanes()
	fits := true
	if a.isOutput {
		if err := e.checkValues(a.from); err != nil {
			return err
		}
		fits = len(a.from) == width && !slices.ContainsFunc(a.from, func(s *Shared) bool { return s.Lanes() != lanes })
	} else if a.to.owner == e.Self() {
		var used uint32
		for _, v := range a.values {
			used |= v
		}
		fits = len(a.values) == lanes && used>>width == 0
	}
	if !fits {
		return misuse("a private value is not %d numbers of %d bits", lanes, width)
	}
	return nil
}

// maskInput returns f = b ⊕ r for each wire of this party's own input.
func maskInput(a Assignment) []block.Bits {
	f := make([]block.Bits, len(a.to.wires))
	for i, plane := range circuit.Planes(a.values, len(f)) {
		f[i] = block.Bits(plane)
		f[i].XOR(f[i], a.to.wires[i].random.Bits)
		f[i].Trim(a.to.lanes())
	}
	return f
}

// readInputs gives each input wire its owner's f, which is a broadcast.
func (e *Engine) readInputs(inputs Word, own []block.Bits, bodies []reader) (err error) {
	broadcast := make([][]byte, len(inputs))
	for i, s := range inputs {
		if s.owner == e.Self() {
			s.masked, own = own[0], own[1:]
		} else if s.masked, err = bodies[s.owner].bits(s.Lanes(), s.owner); err != nil {
			return err
		}
		broadcast[i] = s.masked.Bytes()
		e.observe(OpenedInput, "", s.owner, s.Lanes(), broadcast[i])
	}
	e.record(broadcast)
	return nil
}
