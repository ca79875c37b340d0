package engine

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
)

const batchSize, batchWidth, batchLanes = 3, 3, 128

// A batchTour gives every call several items. Each item is a random word, which is
// doubled, and an input of zeros from each party. Those are proved, and added up.
type batchTour struct {
	*Engine
	// before, if set, is told of each call that is about to be made.
	before func(call string, b *batchTour)

	random         [batchSize]Word
	inputs, copies [batchSize]Reservation
	numbers        [batchSize][]uint32
	plans          []*Plan
	proofs         []*Proof
}

func perItem[T any](item func(i int) T) []T {
	items := make([]T, batchSize)
	for i := range items {
		items[i] = item(i)
	}
	return items
}

func (b *batchTour) reserve(ctx context.Context) (err error) {
	for i := range batchSize {
		b.numbers[i] = make([]uint32, batchLanes)
		if b.random[i], err = b.Random(ctx, batchWidth, batchLanes); err != nil {
			return err
		}
		for _, r := range []*Reservation{&b.inputs[i], &b.copies[i]} {
			if *r, err = b.Reserve(ctx, batchWidth, batchLanes); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *batchTour) whole(ctx context.Context) (err error) {
	isZero := slices.Repeat([]proof.Statement{{Map: sumOfLanes, Want: []uint32{0}}}, b.Parties())
	for _, call := range []struct {
		name string
		do   func() error
	}{
		{"Reserve", func() error { return b.reserve(ctx) }},
		{"Eval", func() error {
			return errOf(b.Eval(ctx, perItem(func(i int) Instance {
				return Instance{adder(2, batchWidth, batchLanes), slices.Concat(b.random[i], b.random[i])}
			})...))
		}},
		{"Plan", func() error {
			b.plans, err = b.Plan(ctx, perItem(func(i int) Instance {
				return Instance{adder(2, batchWidth, batchLanes), slices.Concat(b.inputs[i][0].wires, b.inputs[i][1].wires)}
			})...)
			return err
		}},
		{"PrepareProof", func() error {
			b.proofs, err = b.PrepareProof(ctx, perItem(func(i int) []Reservation { return b.inputs[i : i+1] })...)
			return err
		}},
		{"Input", func() error {
			var all []Assignment
			for i, r := range b.inputs {
				for _, p := range r {
					all = append(all, Input(p, b.numbers[i]))
				}
			}
			return b.Assign(ctx, all...)
		}},
		{"Run", func() error { return b.Run(ctx, b.plans...) }},
		{"Prove", func() error { return b.Prove(perItem(func(i int) Claim { return Claim{b.proofs[i], isZero} })...) }},
		{"Output", func() error {
			return b.Assign(ctx, perItem(func(i int) Assignment { return Output(b.copies[i][0], b.random[i]) })...)
		}},
		{"Open", func() error { return errOf(b.Open(ctx, "", slices.Concat(b.random[:]...)...)) }},
	} {
		if b.before != nil {
			b.before(call.name, b)
		}
		if err := call.do(); err != nil {
			return err
		}
	}
	return nil
}

// A check that covered only the first item of a call, or the first peer, would
// pass every tour.
func TestEveryItemOfABatchIsChecked(t *testing.T) {
	spoilRandom := func(b *batchTour, i int) { b.random[i][1].random.Bits[1] ^= 1 }
	spoilGate := func(b *batchTour, i int) { b.plans[i].prepared.Layers[1][0].C.Bits[1] ^= 1 }
	toFirst, toEvaluator, fromEvaluator := [][2]int{{1, 0}, {2, 0}}, [][2]int{{0, 2}, {1, 2}}, [][2]int{{2, 0}, {2, 1}}
	for _, c := range []struct {
		call       string
		evaluation Evaluation
		pairs      [][2]int // of a cheater and a victim
		spoil      func(b *batchTour, item int)
		check      abort.Check
	}{
		{"Eval", Layered, toFirst, spoilRandom, CheckGateMAC},
		{"PrepareProof", Layered, toFirst, func(b *batchTour, i int) { b.inputs[i][b.Self()].wires[1].random.Bits[1] ^= 1 }, proof.CheckTie},
		{"Input", Layered, toFirst, func(b *batchTour, i int) { b.numbers[i][9] = 1 }, proof.CheckRelation},
		{"Run", Layered, toFirst, spoilGate, CheckGateMAC},
		{"Run", Garbled, toEvaluator, spoilGate, CheckGateMAC},
		{"Run", Garbled, fromEvaluator, nil, CheckLabels}, // its report is altered
		{"Output", Layered, toFirst, spoilRandom, CheckPrivateMAC},
		{"Open", Layered, toFirst, spoilRandom, CheckOutputMAC},
	} {
		for _, pair := range c.pairs {
			for item := range batchSize {
				t.Run(fmt.Sprint(c.call, "/", c.check, pair, item), func(t *testing.T) {
					cheater, victim, named := pair[0], pair[1], pair[0]
					meshes := link.Meshes(3)
					if c.spoil == nil {
						named = abort.Unknown
						meshes[cheater] = linktest.Tamper(meshes[cheater], func(to, _ int, frame []byte) ([]byte, bool) {
							if to == victim && stepOf(frame) == stepMasked {
								frame[(len(frame)-trailerSize)/batchSize*(item+1)-block.Size-1] ^= 1
							}
							return frame, true
						})
					}
					errs := runParties(t, lingering(meshes, victim), Config{Evaluation: c.evaluation}, func(ctx context.Context, e *Engine) error {
						return (&batchTour{Engine: e, before: func(call string, b *batchTour) {
							if call == c.call && e.Self() == cheater && c.spoil != nil {
								c.spoil(b, item)
							}
						}}).whole(ctx)
					})
					wantAbort(t, errs[victim], c.check, named)
				})
			}
		}
	}
}
