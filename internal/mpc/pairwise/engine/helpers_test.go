package engine

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth/authtest"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
)

var evaluations = map[string]Evaluation{"layered": Layered, "garbled": Garbled}

// runParties runs party at every mesh, on the ideal source.
func runParties(tb testing.TB, meshes []link.Mesh, config Config, party func(context.Context, *Engine) error) []error {
	tb.Helper()
	ctx, cancel := context.WithTimeout(tb.Context(), time.Minute)
	defer cancel()
	sources := authtest.Sources(len(meshes), 1)
	return linktest.Run(meshes, func(m link.Mesh) error {
		e, err := New(ctx, m, sources[m.Self], config)
		if err != nil {
			return err
		}
		return party(ctx, e)
	})
}

func mustPass(tb testing.TB, errs []error) {
	tb.Helper()
	for i, err := range errs {
		if err != nil {
			tb.Errorf("party %d: %v", i, err)
		}
	}
}

func randomNumbers(seed uint64, width, lanes int) []uint32 {
	rng := rand.New(rand.NewPCG(seed, 0))
	numbers := make([]uint32, lanes)
	for i := range numbers {
		numbers[i] = uint32(rng.Uint64() >> (64 - width))
	}
	return numbers
}

func stepOf(frame []byte) step { return step(frame[len(frame)-1]) }

// sumOfLanes is the linear map that adds up every lane of every word.
func sumOfLanes(words [][]uint32) []uint32 {
	var sum uint64
	for _, x := range slices.Concat(words...) {
		sum += uint64(x)
	}
	return []uint32{uint32(sum % proof.Q)}
}

const (
	tourWidth = 5
	tourLanes = 70 // not whole words, so that frames have padding
)

// A tour uses every kind of flight. Each party inputs numbers and proves their
// sum. A planned circuit adds them all to the double of a shared random word,
// and the total is opened, after party 0 has received it in private.
type tour struct {
	*Engine
	random, double Word
	inputs, copies Reservation
	plan           *Plan
	proof          *Proof

	// Hooks let a cheater change its own state.
	beforePrepare, beforeAssign func(*tour) error
	run                         func(context.Context, *tour) error
	numbers                     []uint32
}

func tourNumbers(party int) []uint32 { return randomNumbers(uint64(party), tourWidth, tourLanes) }

// adder returns the circuit that adds that many words.
func adder(words, width, lanes int) *circuit.Circuit {
	var b circuit.Builder
	sum := b.InputWord(width, lanes)
	for range words - 1 {
		sum = b.Add(sum, b.InputWord(width, lanes), circuit.Zero, width)
	}
	return b.Build(sum...)
}

func (t *tour) call(hook func(*tour) error) error {
	if hook == nil {
		return nil
	}
	return hook(t)
}

func (t *tour) prepare(ctx context.Context) (err error) {
	t.numbers = tourNumbers(t.Self())
	if t.random, err = t.Random(ctx, tourWidth, tourLanes); err != nil {
		return err
	}
	doubles, err := t.Eval(ctx, Instance{adder(2, tourWidth, tourLanes), slices.Concat(t.random, t.random)})
	if err != nil {
		return err
	}
	t.double = doubles[0]
	if t.inputs, err = t.Reserve(ctx, tourWidth, tourLanes); err != nil {
		return err
	}
	if t.copies, err = t.Reserve(ctx, tourWidth, tourLanes); err != nil {
		return err
	}
	wires := t.double
	for _, p := range t.inputs {
		wires = slices.Concat(wires, p.Wires())
	}
	plans, err := t.Plan(ctx, Instance{adder(1+t.Parties(), tourWidth, tourLanes), wires})
	if err != nil {
		return err
	}
	t.plan = plans[0]
	if err := t.call(t.beforePrepare); err != nil {
		return err
	}
	proofs, err := t.PrepareProof(ctx, []Reservation{t.inputs})
	if err != nil {
		return err
	}
	t.proof = proofs[0]
	return nil
}

// compute takes the tour up to its outputs.
func (t *tour) compute(ctx context.Context) error {
	if err := t.Agree(ctx, digest.Of("tour")); err != nil {
		return err
	}
	if err := t.call(t.beforeAssign); err != nil {
		return err
	}
	var assignments []Assignment
	claim := Claim{Proof: t.proof}
	for party, p := range t.inputs {
		assignments = append(assignments, Input(p, t.numbers))
		claim.Statements = append(claim.Statements, proof.Statement{Map: sumOfLanes, Want: sumOfLanes([][]uint32{tourNumbers(party)})})
	}
	if err := t.Assign(ctx, assignments...); err != nil {
		return err
	}
	if err := t.Prove(claim); err != nil {
		return err
	}
	if t.run != nil {
		return t.run(ctx, t)
	}
	return t.Run(ctx, t.plan)
}

// errWrongResult is what no cheater may cause.
var errWrongResult = errors.New("wrong result")

func (t *tour) finish(ctx context.Context) error {
	if err := t.Assign(ctx, Output(t.copies[0], t.plan.Outputs())); err != nil {
		return err
	}
	opened, err := t.Open(ctx, "total", slices.Concat(t.plan.Outputs(), t.random)...)
	if err != nil {
		return err
	}
	total, want := circuit.Values(opened[:tourWidth], tourLanes), circuit.Values(opened[tourWidth:], tourLanes)
	for i := range want {
		want[i] *= 2
		for party := range t.Parties() {
			want[i] += tourNumbers(party)[i]
		}
		want[i] %= 1 << tourWidth
	}
	if !slices.Equal(total, want) {
		return errWrongResult
	}
	if t.Self() == 0 {
		if private, err := t.Value(t.copies[0]); err != nil || !slices.Equal(private, want) {
			return errWrongResult
		}
	}
	if _, err := t.Publish(ctx, "farewell", []byte{byte(t.Self())}); err != nil {
		return err
	}
	return t.Settle(ctx)
}

func (t *tour) whole(ctx context.Context) error {
	if err := t.prepare(ctx); err != nil {
		return err
	}
	if err := t.compute(ctx); err != nil {
		return err
	}
	return t.finish(ctx)
}

func takeTour(ctx context.Context, e *Engine) error { return (&tour{Engine: e}).whole(ctx) }
