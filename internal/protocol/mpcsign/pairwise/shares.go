package pairwise

import (
	"context"
	"crypto/rand"
	"slices"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/protocol/mpcsign/gadget"
)

// Shares is an additive sharing of a vector modulo q, in which each party is
// bound to its share by authenticated bits.
type Shares struct {
	parts  engine.Reservation
	offset mldsa.Element // the last party's bits hold its share plus this
	own    []mldsa.Element
}

// Own returns this party's share. It is erased by Wipe.
func (s *Shares) Own() []mldsa.Element { return s.own }

// Wipe erases s. It does nothing to a nil one.
func (s *Shares) Wipe() {
	if s != nil {
		s.parts.Wipe()
		clear(s.own)
	}
}

func isLast(e *engine.Engine) bool { return e.Self() == e.Parties()-1 }

// ownOffset returns what this party adds of a public constant.
func ownOffset(e *engine.Engine, offset mldsa.Element) mldsa.Element {
	if isLast(e) {
		return offset
	}
	return 0
}

// inputs assigns values to each of the Privates, of which this party sets only
// its own.
func inputs(to engine.Reservation, values []uint32) []engine.Assignment {
	assignments := make([]engine.Assignment, len(to))
	for party, private := range to {
		assignments[party] = engine.Input(private, values)
	}
	return assignments
}

// wiresOf lists the low width wires of each Private.
func wiresOf(privates engine.Reservation, width int) engine.Word {
	var wires engine.Word
	for _, private := range privates {
		wires = append(wires, private.Wires()[:width]...)
	}
	return wires
}

// inputWords adds the inputs that match wiresOf.
func inputWords(b *circuit.Builder, count, width, lanes int) []circuit.Word {
	words := make([]circuit.Word, count)
	for i := range words {
		words[i] = b.InputWord(width, lanes)
	}
	return words
}

// randomLanes returns numbers that are uniform in [0, q).
func randomLanes(count int) ([]uint32, error) {
	v := make([]mldsa.Element, count)
	defer clear(v)
	if err := mldsa.Uniform(v, rand.Reader); err != nil {
		return nil, err
	}
	return lanesOf(v), nil
}

// Input binds each party to a vector of its choice. When it returns, all honest
// parties have seen the same inputs fixed.
func Input(ctx context.Context, e *engine.Engine, own []mldsa.Element) (*Shares, error) {
	return inputWithOffset(ctx, e, own, 0)
}

func inputWithOffset(ctx context.Context, e *engine.Engine, own []mldsa.Element, offset mldsa.Element) (*Shares, error) {
	parts, err := e.Reserve(ctx, gadget.Width, len(own))
	if err != nil {
		return nil, err
	}
	shifted := addToEach(slices.Clone(own), ownOffset(e, offset))
	values := lanesOf(shifted)
	defer clear(shifted)
	defer clear(values)
	if err := e.Assign(ctx, inputs(parts, values)...); err != nil {
		return nil, err
	}
	if err := e.Settle(ctx); err != nil {
		return nil, err
	}
	return &Shares{parts: parts, offset: offset, own: slices.Clone(own)}, nil
}

// Split returns uniform shares of x − offset, for shared unsigned numbers x of
// at most 21 bits.
func Split(ctx context.Context, e *engine.Engine, x engine.Word, offset mldsa.Element) (*Shares, error) {
	lanes, last := x[0].Lanes(), e.Parties()-1
	var b circuit.Builder
	out, bias := gadget.Split(&b, b.InputWord(len(x), lanes), inputWords(&b, last, gadget.Width, lanes))

	parts, err := e.Reserve(ctx, gadget.Width, lanes)
	if err != nil {
		return nil, err
	}
	random, err := randomLanes(lanes)
	if err != nil {
		return nil, err
	}
	defer clear(random)
	if err := e.Assign(ctx, inputs(parts[:last], random)...); err != nil {
		return nil, err
	}
	outputs, err := e.Eval(ctx, engine.Instance{Circuit: b.Build(out...), Inputs: slices.Concat(x, wiresOf(parts[:last], gadget.Width))})
	if err != nil {
		return nil, err
	}
	defer outputs[0].Wipe()
	if err := e.Assign(ctx, engine.Output(parts[last], outputs[0])); err != nil {
		return nil, err
	}
	values, err := e.Value(parts[e.Self()])
	if err != nil {
		return nil, err
	}
	defer clear(values)
	s := &Shares{parts: parts, offset: bias.Add(offset)}
	s.own = addToEach(fill(make([]mldsa.Element, lanes), values), ownOffset(e, s.offset).Neg())
	return s, nil
}

// A Linear is a map that is linear over Z_q. It takes one vector for each of
// several [Shares], changes none of them, and returns new memory. It runs in
// constant time, and is safe for concurrent use.
type Linear func(vectors [][]mldsa.Element) []mldsa.Element

// onLanes adapts f to the engine's numbers.
func (f Linear) onLanes(words [][]uint32) []uint32 {
	vectors := make([][]mldsa.Element, len(words))
	for i, w := range words {
		vectors[i] = fill(make([]mldsa.Element, len(w)), w)
		defer clear(vectors[i])
	}
	image := f(vectors)
	defer clear(image)
	return lanesOf(image)
}

// Reveal has every party publish the image of its own shares under f, and prove
// it. It returns the images by party, once all the proofs have passed.
func Reveal(ctx context.Context, e *engine.Engine, label string, f Linear, shares ...*Shares) ([][]mldsa.Element, error) {
	var own, offsets [][]mldsa.Element
	var over []engine.Reservation
	for _, s := range shares {
		own, over = append(own, s.own), append(over, s.parts)
		offsets = append(offsets, slices.Repeat([]mldsa.Element{s.offset}, len(s.own)))
	}
	proofs, err := e.PrepareProof(ctx, over)
	if err != nil {
		return nil, err
	}
	image := f(own)
	messages, err := e.Publish(ctx, label, mldsa.Pack(nil, image))
	if err != nil {
		return nil, err
	}
	images, err := unpackEach[mldsa.Element](messages, len(image))
	if err != nil {
		e.Close()
		return nil, err
	}
	if err := e.Prove(engine.Claim{Proof: proofs[0], Statements: statements(f.onLanes, images, f(offsets))}); err != nil {
		return nil, err
	}
	if err := e.Settle(ctx); err != nil {
		return nil, err
	}
	return images, nil
}

// KeyImage is the map from s1 ‖ s2 to A·s1 + s2.
func KeyImage(a *mldsa.Matrix) Linear {
	return func(vectors [][]mldsa.Element) []mldsa.Element {
		p := a.Params()
		s := make([]mldsa.Poly, p.L+p.K)
		defer clear(s)
		copy(mldsa.Flat(s), vectors[0])
		return mldsa.Flat(a.Image(mldsa.Pair{S1: s[:p.L], S2: s[p.L:]}))
	}
}

// CheckKey is Load for a ceremony. It returns the parties' additive shares a_i
// of s1 ‖ s2, once they are shown to add up to the private key of pk. If they
// do not, the error is [ErrLoadRefused], and the run goes on.
func CheckKey(ctx context.Context, e *engine.Engine, pk *mldsa.PublicKey, own mldsa.AdditiveShare) (_ *Shares, err error) {
	p, flat := pk.Params(), mldsa.Flat(slices.Concat(own.S1, own.S2))
	defer clear(flat)
	s, err := inputWithOffset(ctx, e, flat, gadget.KeyOffset(p))
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			s.Wipe()
		}
	}()
	images, err := Reveal(ctx, e, labelImage, KeyImage(pk.Matrix), s)
	if err != nil {
		return nil, err
	}
	if err := checkImages(pk, images); err != nil {
		return nil, err
	}
	var b circuit.Builder
	short, _ := gadget.Key(&b, p, inputWords(&b, e.Parties(), gadget.Width, len(flat)))
	outputs, err := e.Eval(ctx, engine.Instance{Circuit: b.Build(b.AllLanes(short)), Inputs: wiresOf(s.parts, gadget.Width)})
	if err != nil {
		return nil, err
	}
	if err := openShort(ctx, e, outputs[0][0]); err != nil {
		return nil, err
	}
	return s, nil
}
