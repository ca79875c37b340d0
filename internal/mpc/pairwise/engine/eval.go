package engine

import (
	"context"

	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
)

// An Instance is a circuit with its inputs.
type Instance struct {
	Circuit *circuit.Circuit
	Inputs  Word
}

// Eval evaluates circuits side by side with Beaver's triples, and returns the
// outputs of each. It takes one flight for each layer of the deepest.
func (e *Engine) Eval(ctx context.Context, instances ...Instance) ([]Word, error) {
	outputs := make([]Word, len(instances))
	err := e.do(func() error {
		ands, err := e.checkInstances(instances, e.checkValues)
		if err != nil {
			return err
		}
		e.need(0, ands)
		walks := e.startWalks(instances, e.loadValue)
		defer wipeWalks(walks)
		for layer := range layersOf(instances) {
			products := enterLayer(instances, walks, layer)
			for _, p := range products {
				p.A, p.B, p.C = p.walk.Borrow(p.out.N), p.walk.Borrow(p.out.N), p.out
			}
			if err := e.openProducts(ctx, products); err != nil {
				return err
			}
			for _, p := range products {
				// x·y = c ⊕ d·b ⊕ e·a ⊕ d·e
				p.out.XORIf(p.out, p.B, p.D)
				p.out.XORIf(p.out, p.A, p.E)
				e.key.AddPublic(p.out, 0, p.Combine(nil))
				p.walk.Return(p.out.N, p.A)
				p.walk.Return(p.out.N, p.B)
			}
		}
		for i, instance := range instances {
			outputs[i] = e.copyOutputs(instance.Circuit, walks[i], e.newValue)
		}
		return nil
	})
	return orNil(outputs, err)
}

// checkInstances refuses inputs that do not fit their circuits, and counts AND gates.
func (e *Engine) checkInstances(instances []Instance, checkInputs func(Word) error) (ands int, err error) {
	for _, instance := range instances {
		c := instance.Circuit
		if len(instance.Inputs) != c.Inputs {
			return 0, misuse("%d wires for a circuit with %d inputs", len(instance.Inputs), c.Inputs)
		}
		if err := checkInputs(instance.Inputs); err != nil {
			return 0, err
		}
		for in, s := range instance.Inputs {
			if s.Lanes() != c.Lanes[in] {
				return 0, misuse("a wire of %d lanes for input %d, which has %d", s.Lanes(), in, c.Lanes[in])
			}
		}
		ands += c.Ands()
	}
	return ands, nil
}

func layersOf(instances []Instance) int {
	layers := 0
	for _, instance := range instances {
		layers = max(layers, len(instance.Circuit.Layers))
	}
	return layers
}

// shares gives the linear gates their meaning on authenticated shared bits.
type shares struct{ key *auth.Key }

func (s shares) New(lanes int) auth.Vec          { return s.key.NewVec(lanes) }
func (shares) XOR(dst, a, b auth.Vec)            { dst.XOR(a, b) }
func (shares) Slice(dst, a auth.Vec, offset int) { dst.CopyLanes(0, a, offset, dst.N) }
func (shares) Wipe(v auth.Vec)                   { v.Free() }

func (s shares) Not(dst, a auth.Vec) {
	dst.Set(a)
	s.key.Not(dst)
}

type walk = gates.Walk[auth.Vec]

// startWalks starts a walk for each instance, with inputs that load fills.
func (e *Engine) startWalks(instances []Instance, load func(auth.Vec, *Shared)) []*walk {
	walks := make([]*walk, len(instances))
	for i, instance := range instances {
		walks[i] = gates.NewWalk(instance.Circuit, shares{&e.key})
		walks[i].LoadInputs(func(in int, dst auth.Vec) { load(dst, instance.Inputs[in]) })
	}
	return walks
}

func wipeWalks(walks []*walk) {
	for _, w := range walks {
		w.Wipe()
	}
}

func (e *Engine) copyOutputs(c *circuit.Circuit, w *walk, wrap func(auth.Vec) *Shared) Word {
	outputs := make(Word, len(c.Outputs))
	for i, out := range c.Outputs {
		v := e.key.NewVec(c.Lanes[out])
		v.Set(w.Wires[out])
		outputs[i] = wrap(v)
	}
	return outputs
}

// A product is one AND gate of the current layer.
type product struct {
	gates.And
	instance  int
	walk      *walk
	x, y, out auth.Vec
}

// enterLayer computes one layer's linear gates in every instance that has the layer,
// and returns its AND gates.
func enterLayer(instances []Instance, walks []*walk, layer int) []*product {
	var products []*product
	for i, w := range walks {
		if layer < len(instances[i].Circuit.Layers) {
			for _, g := range w.Enter(layer) {
				products = append(products, &product{instance: i, walk: w, x: w.Wires[g.A], y: w.Wires[g.B], out: w.Wires[g.Out]})
			}
		}
	}
	return products
}

// openProducts draws a triple into A, B and C of each product, and opens
// D = x ⊕ a and E = y ⊕ b with a MAC check.
func (e *Engine) openProducts(ctx context.Context, products []*product) error {
	if len(products) == 0 {
		return nil
	}
	sums := make([]sum, 0, 2*len(products))
	for _, p := range products {
		if err := e.source.Triples(ctx, p.A, p.B, p.C); err != nil {
			return err
		}
		sums = append(sums, sum{p.x, p.A}, sum{p.y, p.B})
		e.stats.Ands += int64(p.out.N)
	}
	opened, err := e.open(ctx, stepTriples, CheckGateMAC, sums)
	if err != nil {
		return err
	}
	for i, p := range products {
		p.D, p.E = opened[2*i], opened[2*i+1]
		e.observeGate(p.out.N, p.D)
		e.observeGate(p.out.N, p.E)
	}
	return nil
}

func (e *Engine) observeGate(lanes int, masked block.Bits) {
	e.observe(OpenedGate, "", everyone, lanes, masked.Bytes())
}
