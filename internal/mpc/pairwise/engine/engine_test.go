package engine

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth/authtest"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
)

func TestTour(t *testing.T) {
	for name, evaluation := range evaluations {
		for _, n := range []int{2, 3, 4, 7} {
			t.Run(fmt.Sprintf("%s/%d", name, n), func(t *testing.T) {
				mustPass(t, runParties(t, link.Meshes(n), Config{Evaluation: evaluation}, takeTour))
			})
		}
	}
}

func TestTourOnRealPreprocessing(t *testing.T) {
	for name, evaluation := range evaluations {
		for n := 2; n <= 3; n++ {
			t.Run(fmt.Sprintf("%s/%d", name, n), func(t *testing.T) {
				mustPass(t, linktest.Run(link.Meshes(n), func(m link.Mesh) error {
					source, err := auth.Start(t.Context(), m, digest.Of("test run"))
					if err != nil {
						return err
					}
					e, err := New(t.Context(), m, source, Config{Evaluation: evaluation})
					if err != nil {
						return err
					}
					defer e.Close()
					return takeTour(t.Context(), e)
				}))
			})
		}
	}
}

// randomCircuit has every kind of gate, an input that nothing reads, and outputs
// that repeat a wire or name an input.
func randomCircuit(rng *rand.Rand, inputs, lanes int) *circuit.Circuit {
	var b circuit.Builder
	wires := b.InputWord(inputs, lanes)[1:]
	pick := func() circuit.Wire { return wires[rng.IntN(len(wires))] }
	for range rng.IntN(60) {
		w := [...]circuit.Wire{b.And(pick(), pick()), b.Or(pick(), pick()), b.Xor(pick(), pick()), b.Not(pick())}[rng.IntN(4)]
		if w >= 0 {
			wires = append(wires, w)
		}
	}
	last := wires[len(wires)-1]
	return b.Build(last, last, wires[0], pick(), pick(), b.AllLanes(b.Or(wires[0], b.Or(wires[1], wires[2]))))
}

// Circuits of different shapes run side by side, each through Eval and through a
// plan whose inputs are partly early and partly late.
func TestCircuitsMatchThePlainEvaluator(t *testing.T) {
	const width = 3
	for name, evaluation := range evaluations {
		for n := 2; n <= 4; n++ {
			t.Run(fmt.Sprintf("%s/%d", name, n), func(t *testing.T) {
				mustPass(t, runParties(t, link.Meshes(n), Config{Evaluation: evaluation}, func(ctx context.Context, e *Engine) error {
					rng := rand.New(rand.NewPCG(uint64(n), 0))
					var instances []Instance
					var assignments []Assignment
					for _, lanes := range []int{1, 2, 3, 63, 64, 65, 128, 200, 1536} {
						early, err := e.Random(ctx, width, lanes)
						if err != nil {
							return err
						}
						late, err := e.Reserve(ctx, width, lanes)
						if err != nil {
							return err
						}
						instance := Instance{randomCircuit(rng, width*(1+n), lanes), early}
						for _, p := range late {
							instance.Inputs = append(instance.Inputs, p.Wires()...)
							assignments = append(assignments, Input(p, randomNumbers(rng.Uint64(), width, lanes)))
						}
						instances = append(instances, instance)
					}
					plans, err := e.Plan(ctx, instances...)
					if err != nil {
						return err
					}
					if err := e.Assign(ctx, assignments...); err != nil {
						return err
					}
					// These inputs have masked values already when they are planned.
					second, err := e.Plan(ctx, instances...)
					if err != nil {
						return err
					}
					if err := e.Run(ctx, slices.Concat(plans, second)...); err != nil {
						return err
					}
					evaluated, err := e.Eval(ctx, instances...)
					if err != nil {
						return err
					}
					for i, instance := range instances {
						inputs, err := e.Open(ctx, "inputs", instance.Inputs...)
						if err != nil {
							return err
						}
						for way, outputs := range []Word{evaluated[i], plans[i].Outputs(), second[i].Outputs()} {
							got, err := e.Open(ctx, "outputs", outputs...)
							if err != nil {
								return err
							}
							if !slices.EqualFunc(got, instance.Circuit.Eval(inputs), slices.Equal) {
								t.Errorf("circuit %d differs when evaluated in way %d", i, way)
							}
						}
					}
					return nil
				}))
			})
		}
	}
}

func TestGather(t *testing.T) {
	mustPass(t, runParties(t, link.Meshes(3), Config{}, func(ctx context.Context, e *Engine) error {
		random, err := e.Random(ctx, 1, 100)
		if err != nil {
			return err
		}
		r, err := e.Reserve(ctx, 1, 30)
		if err != nil {
			return err
		}
		if err := e.Assign(ctx, Input(r[1], randomNumbers(1, 1, 30))); err != nil {
			return err
		}
		var picks []int
		for i := range 200 {
			picks = append(picks, (i+i/20*37)%130)
		}
		gathered, err := e.Gather(picks, random[0], r[1].Wires()[0])
		if err != nil {
			return err
		}
		opened, err := e.Open(ctx, "all", gathered, random[0])
		if err != nil {
			return err
		}
		lanes := append(circuit.Values(opened[1:], 100), randomNumbers(1, 1, 30)...)
		for i, pick := range picks {
			if opened[0].Lane(i) != uint64(lanes[pick]) {
				t.Errorf("lane %d is not lane %d of the source", i, pick)
			}
		}
		return nil
	}))
}

// A proof that was prepared before its bits existed covers them through a copy,
// and one reservation serves two proofs.
func TestProofsOverOlderBits(t *testing.T) {
	for _, lie := range []uint32{0, 1} {
		errs := runParties(t, link.Meshes(3), Config{}, func(ctx context.Context, e *Engine) error {
			var r [3]Reservation // older bits, their copy, and a wider word
			for i, width := range []int{9, 9, 32} {
				var err error
				if r[i], err = e.Reserve(ctx, width, 100); err != nil {
					return err
				}
			}
			proofs, err := e.PrepareProof(ctx, r[1:], r[2:])
			if err != nil {
				return err
			}
			var first, second []Assignment
			claims := []Claim{{Proof: proofs[0]}, {Proof: proofs[1]}}
			for party := range e.Parties() {
				older, wide := randomNumbers(uint64(party), 9, 100), randomNumbers(uint64(party), 32, 100)
				first = append(first, Input(r[0][party], older))
				second = append(second, Output(r[1][party], r[0][party].Wires()), Input(r[2][party], wide))
				want := sumOfLanes([][]uint32{older, wide})
				if party == 2 {
					want[0] += lie
				}
				claims[0].Statements = append(claims[0].Statements, proof.Statement{Map: sumOfLanes, Want: want})
				claims[1].Statements = append(claims[1].Statements, proof.Statement{Map: sumOfLanes, Want: sumOfLanes([][]uint32{wide})})
			}
			if err := errors.Join(e.Assign(ctx, first...), e.Assign(ctx, second...), e.Prove(claims[1])); err != nil {
				return err
			}
			// The two proofs are at different steps in each flight.
			return errors.Join(e.Agree(ctx, digest.Digest{}), e.Prove(claims[0]), e.Settle(ctx))
		})
		if lie == 0 {
			mustPass(t, errs)
		} else {
			wantAbort(t, errs[0], proof.CheckRelation, 2)
		}
	}
}

func wantAbort(t *testing.T, err error, check abort.Check, peer int) {
	t.Helper()
	if got, ok := abort.As(err); !ok || got.Check != check || got.Peer != peer {
		t.Errorf("got %q, want %q", err, abort.New(check, peer))
	}
}

// From the agreement to an opened output: one flight each for Agree, Assign and
// Open, three for the proof and the garbled circuit together, and with more than
// two parties one to compare the inputs.
func TestFlights(t *testing.T) {
	for n, want := range map[int]int{2: 6, 3: 7, 5: 7} {
		network := link.NewNetwork(n, link.Shape{})
		tours := make([]*tour, n)
		mustPass(t, runParties(t, network.Meshes(), Config{Evaluation: Garbled}, func(ctx context.Context, e *Engine) error {
			tours[e.Self()] = &tour{Engine: e}
			return tours[e.Self()].prepare(ctx)
		}))
		network.Take()
		before := tours[0].Stats()
		mustPass(t, linktest.Run(network.Meshes(), func(m link.Mesh) error {
			tour := tours[m.Self]
			if err := tour.compute(t.Context()); err != nil {
				return err
			}
			_, err := tour.Open(t.Context(), "total", tour.plan.Outputs()...)
			return err
		}))
		traffic, after := network.Take(), tours[0].Stats()
		if traffic.Flights != want || after.Flights-before.Flights != int64(want) || after.Sent-before.Sent != traffic.Sent[0] {
			t.Errorf("%d parties: the network saw %+v and the engine %+v after %+v, want %d flights", n, traffic, after, before, want)
		}
	}
}

func TestGarblingFollowsTheRoundTrip(t *testing.T) {
	c := adder(3, 30, 2816)
	for _, test := range []struct {
		parties   int
		roundTrip time.Duration
		garbles   bool
	}{
		{2, 0, false},
		{2, 100 * time.Microsecond, false},
		{2, 5 * time.Millisecond, true},
		{3, 50 * time.Millisecond, true},
		{9, 5 * time.Millisecond, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			meshes := link.NewNetwork(test.parties, link.Shape{Delay: test.roundTrip / 2}).Meshes()
			mustPass(t, runParties(t, meshes, Config{}, func(_ context.Context, e *Engine) error {
				if e.RoundTrip() != test.roundTrip || e.Garbles(c) != test.garbles {
					t.Errorf("%+v: measured %v, garbles: %v", test, e.RoundTrip(), e.Garbles(c))
				}
				return nil
			}))
		})
	}
}

func TestObserveSeesEveryOpening(t *testing.T) {
	for name, evaluation := range evaluations {
		var mu sync.Mutex
		got := make(map[string]int)
		observe := func(o Opening) {
			mu.Lock()
			defer mu.Unlock()
			got[fmt.Sprint(o.Kind, o.Label, o.Party)] += o.Bits
		}
		mustPass(t, runParties(t, link.Meshes(2), Config{Evaluation: evaluation, Observe: observe}, takeTour))
		const word = tourWidth * tourLanes
		for _, want := range []Opening{
			{Kind: OpenedGate, Party: -1, Bits: 2*adder(2, tourWidth, tourLanes).Ands() + 3*adder(3, tourWidth, tourLanes).Ands()},
			{Kind: OpenedInput, Party: 0, Bits: word},
			{Kind: OpenedInput, Party: 1, Bits: word},
			{Kind: OpenedPrivateOutput, Party: 0, Bits: word},
			{Kind: OpenedOutput, Label: "total", Party: -1, Bits: 2 * word},
			{Kind: OpenedMessage, Label: "farewell", Party: 0, Bits: 8},
			{Kind: OpenedMessage, Label: "farewell", Party: 1, Bits: 8},
		} {
			key := fmt.Sprint(want.Kind, want.Label, want.Party)
			if got[key] != 2*want.Bits { // both parties report
				t.Errorf("%s: saw %d bits of %+v", name, got[key]/2, want)
			}
			delete(got, key)
		}
		if len(got) != 0 {
			t.Errorf("%s: also opened %v", name, got)
		}
	}
}

func TestMisuseRetiresTheRunAndSendsNothing(t *testing.T) {
	other := &Engine{}
	foreign := other.newValue(authtest.Sources(2, 2)[0].Key().NewVec(1))
	for name, test := range map[string]struct {
		computed bool
		call     func(context.Context, *tour) error
	}{
		"a plan run twice":          {true, func(ctx context.Context, t *tour) error { return t.Run(ctx, t.plan) }},
		"a plan before its inputs":  {false, func(ctx context.Context, t *tour) error { return t.Run(ctx, t.plan) }},
		"a proof claimed twice":     {true, func(_ context.Context, t *tour) error { return t.Prove(Claim{t.proof, make([]proof.Statement, 2)}) }},
		"a proof before its inputs": {false, func(_ context.Context, t *tour) error { return t.Prove(Claim{t.proof, make([]proof.Statement, 2)}) }},
		"a second input":            {true, func(ctx context.Context, t *tour) error { return t.Assign(ctx, Input(t.inputs[0], t.numbers)) }},
		"two inputs at once": {false, func(ctx context.Context, t *tour) error {
			return t.Assign(ctx, Input(t.inputs[0], t.numbers), Input(t.inputs[0], t.numbers))
		}},
		"an input too wide": {false, func(ctx context.Context, t *tour) error {
			return t.Assign(ctx, Input(t.inputs[t.Self()], slices.Repeat([]uint32{1 << tourWidth}, tourLanes)))
		}},
		"an output of another shape": {false, func(ctx context.Context, t *tour) error { return t.Assign(ctx, Output(t.copies[0], t.random[1:])) }},
		"a mask opened early":        {false, func(ctx context.Context, t *tour) error { return errOf(t.Open(ctx, "", t.plan.Outputs()...)) }},
		"an erased wire": {false, func(ctx context.Context, t *tour) error {
			t.random.Wipe()
			return errOf(t.Open(ctx, "", t.random...))
		}},
		"a wire without its MACs": {true, func(ctx context.Context, t *tour) error {
			t.inputs.DropMACs()
			return errOf(t.Open(ctx, "", t.inputs[0].Wires()...))
		}},
		"an output to wires without their MACs": {false, func(ctx context.Context, t *tour) error {
			t.copies.DropMACs()
			return t.Assign(ctx, Output(t.copies[0], t.random))
		}},
		"an erased plan": {false, func(ctx context.Context, t *tour) error {
			t.plan.Wipe()
			return t.Run(ctx, t.plan)
		}},
		"a wire of another run": {false, func(ctx context.Context, t *tour) error { return errOf(t.Open(ctx, "", foreign)) }},
		"another party's value": {true, func(_ context.Context, t *tour) error { return errOf(t.Value(t.inputs[1-t.Self()])) }},
		"too few circuit inputs": {false, func(ctx context.Context, t *tour) error {
			return errOf(t.Eval(ctx, Instance{adder(2, 5, 70), t.random}))
		}},
		"a lane out of range": {false, func(_ context.Context, t *tour) error { return errOf(t.Gather([]int{tourLanes}, t.random[0])) }},
	} {
		mustPass(t, runParties(t, link.Meshes(2), Config{Evaluation: Garbled}, func(ctx context.Context, e *Engine) error {
			tour := &tour{Engine: e}
			err := tour.prepare(ctx)
			if test.computed && err == nil {
				err = tour.compute(ctx)
			}
			if err != nil {
				return err
			}
			before := e.Stats()
			if err := test.call(ctx, tour); err == nil || e.Stats() != before || !errors.Is(e.Err(), ErrRetired) {
				t.Errorf("%s: got %v, and the run's state is %v", name, err, e.Err())
			}
			return nil
		}))
	}
}

func errOf[T any](_ T, err error) error { return err }
