package engine

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
)

// The benchmarks have about the shape of a batch of ML-DSA-65 attempts. They run
// on the ideal source, so they leave out the making of triples.
const (
	benchAttempts = 5
	benchLanes    = 2816
)

// A batch is one party's prepared attempts.
type batch struct {
	*Engine
	circuit *circuit.Circuit
	numbers []uint32
	inputs  []Assignment
	plans   []*Plan
	claims  []Claim
}

func newBatches(b *testing.B, n int, evaluation Evaluation) ([]link.Mesh, []*batch) {
	var builder circuit.Builder
	sum := builder.InputWord(11, benchLanes)
	for range n {
		sum = builder.Add(sum, builder.InputWord(9, benchLanes), circuit.Zero, 11)
	}
	c := builder.Build(builder.AllLanes(builder.Xor(sum[9], sum[10])))
	meshes, batches := link.Meshes(n), make([]*batch, n)
	mustPass(b, runParties(b, meshes, Config{Evaluation: evaluation}, func(_ context.Context, e *Engine) error {
		batches[e.Self()] = &batch{Engine: e, circuit: c, numbers: randomNumbers(0, 25, benchLanes)}
		return nil
	}))
	return meshes, batches
}

func (b *batch) prepare(ctx context.Context) error {
	b.inputs, b.claims = nil, nil
	var instances []Instance
	var over [][]Reservation
	for range benchAttempts {
		early, err := b.Random(ctx, 11, benchLanes)
		if err != nil {
			return err
		}
		r, err := b.Reserve(ctx, 25, benchLanes)
		if err != nil {
			return err
		}
		for _, p := range r {
			early, b.inputs = append(early, p.Wires()[:9]...), append(b.inputs, Input(p, b.numbers))
		}
		instances, over = append(instances, Instance{b.circuit, early}), append(over, []Reservation{r})
	}
	var err error
	if b.plans, err = b.Plan(ctx, instances...); err != nil {
		return err
	}
	proofs, err := b.PrepareProof(ctx, over...)
	identity := proof.Statement{Map: func(words [][]uint32) []uint32 { return words[0] }}
	for _, x := range b.numbers {
		identity.Want = append(identity.Want, x%proof.Q)
	}
	for _, p := range proofs {
		b.claims = append(b.claims, Claim{p, slices.Repeat([]proof.Statement{identity}, b.Parties())})
	}
	return err
}

func (b *batch) respond(ctx context.Context) error {
	if err := b.Assign(ctx, b.inputs...); err != nil {
		return err
	}
	if err := b.Prove(b.claims...); err != nil {
		return err
	}
	if err := b.Run(ctx, b.plans...); err != nil {
		return err
	}
	var bits Word
	for _, p := range b.plans {
		bits = append(bits, p.Outputs()...)
	}
	return errOf(b.Open(ctx, "bits", bits...))
}

func BenchmarkBatch(b *testing.B) {
	for _, phase := range []string{"ahead", "online"} {
		for _, name := range []string{"layered", "garbled"} {
			for n := 2; n <= 3; n++ {
				b.Run(fmt.Sprintf("%s/%s/%d", phase, name, n), func(b *testing.B) {
					meshes, batches := newBatches(b, n, evaluations[name])
					all := func(timed bool, call func(*batch, context.Context) error) {
						if !timed {
							b.StopTimer()
							defer b.StartTimer()
						}
						mustPass(b, linktest.Run(meshes, func(m link.Mesh) error { return call(batches[m.Self], b.Context()) }))
					}
					for b.Loop() {
						all(phase == "ahead", (*batch).prepare)
						all(phase == "online", (*batch).respond)
					}
					b.ReportMetric(float64(benchAttempts*batches[0].circuit.Ands()), "ANDs/op")
				})
			}
		}
	}
}

func BenchmarkEval(b *testing.B) {
	meshes, batches := newBatches(b, 2, Layered)
	c := adder(6, 24, 1536)
	for b.Loop() {
		mustPass(b, linktest.Run(meshes, func(m link.Mesh) error {
			e := batches[m.Self]
			inputs, err := e.Random(b.Context(), c.Inputs, 1536)
			if err != nil {
				return err
			}
			return errOf(e.Eval(b.Context(), slices.Repeat([]Instance{{c, inputs}}, benchAttempts)...))
		}))
	}
	b.ReportMetric(float64(benchAttempts*c.Ands()), "ANDs/op")
}
