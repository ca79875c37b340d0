package engine

import (
	"context"

	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/garble"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
)

// A Plan is a circuit with all the work done that does not depend on the values
// of its inputs. It is run once.
type Plan struct {
	*secret
	prepared *gates.Prepared
	outputs  Word
	// inputs holds the masked values known at planning. Where late has a wire,
	// its value comes at the run.
	inputs []block.Bits
	late   Word
	pass   *gates.Pass

	garbled   *garble.Garbling // nil if the plan is not garbled
	garbler   *garble.Garbler
	evaluator *garble.Evaluator
}

// Outputs returns the circuit's outputs, which have values after [Engine.Run].
func (p *Plan) Outputs() Word { return p.outputs }

// Wipe erases the plan and its outputs.
func (p *Plan) Wipe() {
	p.wipeLocked()
	p.outputs.Wipe()
}

// PlanBytes returns the memory that a plan for c takes at one party.
func PlanBytes(parties int, c *circuit.Circuit) int64 {
	lanes := 3 * c.Ands()
	for _, out := range c.Outputs {
		lanes += c.Lanes[out]
	}
	return auth.VecBytes(parties, lanes) + 4*int64(bitsSize(c.Ands()))
}

// Plan prepares circuits side by side, and garbles those for which that pays.
//
// The inputs need no value yet. Those that have one may be wiped afterwards.
func (e *Engine) Plan(ctx context.Context, instances ...Instance) ([]*Plan, error) {
	plans := make([]*Plan, len(instances))
	err := e.do(func() error {
		ands, err := e.checkInstances(instances, e.checkWires)
		if err != nil {
			return err
		}
		e.need(ands, ands)
		for i, instance := range instances {
			plans[i] = e.newPlan(instance)
		}
		if err := e.prepareGates(ctx, instances, plans); err != nil {
			return err
		}
		for _, p := range plans {
			if e.Garbles(p.prepared.Circuit) {
				if err := e.garble(ctx, p); err != nil {
					return err
				}
			}
		}
		return nil
	})
	return orNil(plans, err)
}

func (e *Engine) newPlan(instance Instance) *Plan {
	c := instance.Circuit
	p := &Plan{
		prepared: &gates.Prepared{Circuit: c, Layers: make([][]gates.And, len(c.Layers))},
		inputs:   make([]block.Bits, c.Inputs),
		late:     make(Word, c.Inputs),
	}
	for in, read := range gates.InputsRead(c) {
		switch s := instance.Inputs[in]; {
		case !read:
			p.inputs[in] = block.NewBits(s.Lanes())
		case s.masked == nil:
			p.late[in] = s
		default:
			p.inputs[in] = s.masked
		}
	}
	p.secret = e.hold(func() {
		for g := range p.prepared.All {
			g.Wipe()
		}
		if p.garbler != nil {
			p.garbler.Wipe()
		}
		p.prepared.Layers = nil
	})
	return p
}

// prepareGates walks the circuits on the wires' masks. It gives the output of
// each AND gate a fresh mask, and ties the masks of its inputs to a triple.
func (e *Engine) prepareGates(ctx context.Context, instances []Instance, plans []*Plan) error {
	walks := e.startWalks(instances, e.loadMask)
	defer wipeWalks(walks)
	for layer := range layersOf(instances) {
		products := enterLayer(instances, walks, layer)
		for _, p := range products {
			p.A, p.B, p.C = e.key.NewVec(p.out.N), e.key.NewVec(p.out.N), e.key.NewVec(p.out.N)
		}
		err := e.openProducts(ctx, products)
		for _, p := range products {
			ands := &plans[p.instance].prepared.Layers[layer]
			*ands = append(*ands, p.And) // after an error too, to be erased
		}
		if err != nil {
			return err
		}
		for _, p := range products {
			if err := e.source.Random(ctx, p.out); err != nil {
				return err
			}
			p.C.XOR(p.C, p.out)
		}
	}
	for i, p := range plans {
		p.outputs = e.copyOutputs(instances[i].Circuit, walks[i], e.newShared)
	}
	return nil
}

// Run evaluates plans side by side, and uses them up. All their inputs must
// have values. When it returns, every gate has been checked.
func (e *Engine) Run(ctx context.Context, plans ...*Plan) error {
	return e.do(func() error {
		var layered, garbled []*Plan
		for _, p := range plans {
			if err := e.startPlan(p); err != nil {
				return err
			}
			if p.garbled != nil {
				garbled = append(garbled, p)
			} else {
				layered = append(layered, p)
			}
		}
		if len(garbled) > 0 {
			if err := e.runGarbled(ctx, garbled); err != nil {
				return err
			}
		}
		if len(layered) > 0 {
			if err := e.runLayered(ctx, layered); err != nil {
				return err
			}
		}
		for _, p := range plans {
			for i, out := range p.outputs {
				out.masked = p.pass.Output(i)
			}
			for g := range p.prepared.All {
				e.observeGate(g.C.N, g.Out)
			}
			// Each gate was erased with its check, while it was in the cache.
			p.prepared.Layers, p.pass = nil, nil
			p.wipe()
		}
		return nil
	})
}

func (e *Engine) startPlan(p *Plan) error {
	if p == nil || !p.usable(e) || p.pass != nil {
		return misuse("a plan is used twice, erased, or not of this run")
	}
	for in, s := range p.late {
		if s != nil {
			if p.inputs[in] = s.masked; s.masked == nil {
				return misuse("input %d of a plan has no value yet", in)
			}
		}
	}
	p.late, p.pass = nil, p.prepared.Start(p.inputs)
	return nil
}
