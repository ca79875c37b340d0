package circuit

import (
	"math/bits"
	"slices"
)

// Zero and One are constants of any number of lanes. A [Builder] folds them
// away, so they never appear in a [Circuit].
const (
	Zero Wire = -1
	One  Wire = -2
)

// A Builder assembles a [Circuit]. It folds constants, shares equal gates and
// drops gates that no output needs. Its methods panic on misuse, since circuits
// are made by code and never from a peer's data. The zero value is ready to use.
type Builder struct {
	gates []Gate // by output wire; an input has Op 0
	lanes []int
	known map[gateKey]Wire
}

type gateKey struct {
	Gate
	lanes int
}

// Input adds an input wire. Inputs keep the order in which they are added.
func (b *Builder) Input(lanes int) Wire {
	if lanes < 1 {
		panic("circuit: an input needs at least one lane")
	}
	return b.add(Gate{}, lanes)
}

// InputWord adds width input wires.
func (b *Builder) InputWord(width, lanes int) Word {
	w := make(Word, width)
	for i := range w {
		w[i] = b.Input(lanes)
	}
	return w
}

func (b *Builder) add(g Gate, lanes int) Wire {
	g.Out = Wire(len(b.gates))
	b.gates = append(b.gates, g)
	b.lanes = append(b.lanes, lanes)
	return g.Out
}

func (b *Builder) gate(g Gate, lanes int) Wire {
	if b.lanes[g.A] != b.lanes[g.B] {
		panic("circuit: operands differ in lanes")
	}
	key := gateKey{g, lanes}
	w, ok := b.known[key]
	if !ok {
		if b.known == nil {
			b.known = make(map[gateKey]Wire)
		}
		w = b.add(g, lanes)
		b.known[key] = w
	}
	return w
}

// negates reports whether x is known to be the negation of y.
func (b *Builder) negates(x, y Wire) bool {
	return b.gates[x].Op == Not && b.gates[x].A == y || b.gates[y].Op == Not && b.gates[y].A == x
}

// Not returns ¬x.
func (b *Builder) Not(x Wire) Wire {
	switch {
	case x == Zero:
		return One
	case x == One:
		return Zero
	case b.gates[x].Op == Not:
		return b.gates[x].A
	}
	return b.gate(Gate{Op: Not, A: x, B: x}, b.lanes[x])
}

// Xor returns x ⊕ y.
func (b *Builder) Xor(x, y Wire) Wire {
	x, y = min(x, y), max(x, y)
	switch {
	case x == y:
		return Zero
	case x == Zero:
		return y
	case x == One:
		return b.Not(y)
	case b.gates[x].Op == Not:
		return b.Not(b.Xor(b.gates[x].A, y))
	case b.gates[y].Op == Not:
		return b.Not(b.Xor(x, b.gates[y].A))
	}
	return b.gate(Gate{Op: Xor, A: x, B: y}, b.lanes[x])
}

// And returns x ∧ y.
func (b *Builder) And(x, y Wire) Wire {
	x, y = min(x, y), max(x, y)
	switch {
	case x == y || x == One:
		return y
	case x == Zero || b.negates(x, y):
		return Zero
	}
	return b.gate(Gate{Op: And, A: x, B: y}, b.lanes[x])
}

// Or returns x ∨ y, for one AND gate.
func (b *Builder) Or(x, y Wire) Wire { return b.Not(b.And(b.Not(x), b.Not(y))) }

// Mux returns y where s is set and x elsewhere, for one AND gate.
func (b *Builder) Mux(s, x, y Wire) Wire { return b.Xor(x, b.And(s, b.Xor(x, y))) }

// All returns the lane-wise AND of xs, as a balanced tree.
func (b *Builder) All(xs ...Wire) Wire {
	switch len(xs) {
	case 0:
		return One
	case 1:
		return xs[0]
	}
	return b.And(b.All(xs[:len(xs)/2]...), b.All(xs[len(xs)/2:]...))
}

// AllLanes returns a wire of one lane: the AND of every lane of every x.
func (b *Builder) AllLanes(xs ...Wire) Wire {
	// Cut the wires into pieces of one size, join those, and fold what is left.
	var sizes uint
	for _, x := range xs {
		sizes |= uint(b.lanes[x])
	}
	size := 1 << bits.TrailingZeros(sizes)
	var pieces []Wire
	for _, x := range xs {
		for offset := 0; offset < b.lanes[x]; offset += size {
			pieces = append(pieces, b.slice(x, offset, size))
		}
	}
	all := b.All(pieces...)
	for size /= 2; size > 0; size /= 2 {
		all = b.And(b.slice(all, 0, size), b.slice(all, size, size))
	}
	return all
}

func (b *Builder) slice(x Wire, offset, lanes int) Wire {
	if lanes == b.lanes[x] {
		return x
	}
	return b.gate(Gate{Op: Slice, A: x, B: x, Offset: offset}, lanes)
}

// Build returns the circuit with these outputs, none of which may be constant.
func (b *Builder) Build(outputs ...Wire) *Circuit {
	c := new(Circuit)
	renamed := make([]Wire, len(b.gates))
	name := func(w Wire) {
		renamed[w] = Wire(len(c.Lanes))
		c.Lanes = append(c.Lanes, b.lanes[w])
	}
	for _, g := range b.gates {
		if g.Op == 0 {
			name(g.Out)
		}
	}
	c.Inputs = len(c.Lanes)

	layerOf, layers := b.schedule(outputs)
	c.Layers = make([]Layer, layers)
	for _, g := range b.gates {
		if g.Op == 0 || layerOf[g.Out] == unused {
			continue
		}
		layer := &c.Layers[layerOf[g.Out]]
		name(g.Out)
		g.Out, g.A, g.B = renamed[g.Out], renamed[g.A], renamed[g.B]
		if g.Op == And {
			layer.And = append(layer.And, g)
		} else {
			layer.Linear = append(layer.Linear, g)
		}
	}
	for _, w := range outputs {
		c.Outputs = append(c.Outputs, renamed[w])
	}
	c.markDead()
	return c
}

const unused = -1

// schedule puts each gate in the last layer that keeps the depth minimal, which
// keeps few wires alive at once.
func (b *Builder) schedule(outputs []Wire) (layerOf []int, layers int) {
	depth := make([]int, len(b.gates))
	layerOf = make([]int, len(b.gates))
	for _, g := range b.gates {
		layerOf[g.Out] = unused
		if g.Op != 0 {
			depth[g.Out] = max(depth[g.A], depth[g.B])
		}
		if g.Op == And {
			depth[g.Out]++
		}
	}
	last := 0
	for _, w := range outputs {
		if w < 0 {
			panic("circuit: an output is constant")
		}
		last = max(last, depth[w])
	}
	neededIn := func(w Wire, layer int) {
		if b.gates[w].Op == And {
			layer--
		}
		if layerOf[w] == unused || layer < layerOf[w] {
			layerOf[w] = layer
		}
	}
	for _, w := range outputs {
		neededIn(w, last)
	}
	for _, g := range slices.Backward(b.gates) {
		if g.Op != 0 && layerOf[g.Out] != unused {
			neededIn(g.A, layerOf[g.Out])
			neededIn(g.B, layerOf[g.Out])
		}
	}
	return layerOf, last + 1
}

func (c *Circuit) markDead() {
	lastRead := make([]int, len(c.Lanes))
	for i, layer := range c.Layers {
		for _, g := range slices.Concat(layer.Linear, layer.And) {
			lastRead[g.A], lastRead[g.B] = i, i
		}
	}
	for _, w := range c.Outputs {
		lastRead[w] = unused
	}
	for w := c.Inputs; w < len(c.Lanes); w++ {
		if i := lastRead[w]; i != unused {
			c.Layers[i].Dead = append(c.Layers[i].Dead, Wire(w))
		}
	}
}
