// Package gates holds what the layer-by-layer evaluator and the garbler share:
// a walk through a circuit, the AND gate that is prepared ahead of its inputs,
// and the tag that checks a batch of MACs or labels at once.
//
// docs/protocol/engine.md describes how they fit together.
package gates

import (
	"slices"

	"github.com/quorate/quorate/internal/mpc/circuit"
)

// An Algebra gives the linear gates their meaning on wires of type W.
type Algebra[W any] interface {
	New(lanes int) W
	XOR(dst, a, b W)
	Not(dst, a W)
	// Slice fills dst with the lanes of a that start at offset.
	Slice(dst, a W, offset int)
	Wipe(w W)
}

// A Walk goes through a circuit layer by layer. It computes the linear gates
// and leaves the AND gates to its caller. Dead wires lend their memory to new
// ones, which keeps the working set in the processor's cache.
type Walk[W any] struct {
	// Wires is indexed by [circuit.Wire]. The caller sets the inputs, or calls
	// [Walk.LoadInputs].
	Wires []W

	circuit *circuit.Circuit
	algebra Algebra[W]
	free    map[int][]W // by lanes
	made    []W

	load        func(input int, dst W)
	first, last []int // by input: the layers that read it
}

// NewWalk starts a walk through c.
func NewWalk[W any](c *circuit.Circuit, algebra Algebra[W]) *Walk[W] {
	return &Walk[W]{Wires: make([]W, len(c.Lanes)), circuit: c, algebra: algebra, free: make(map[int][]W)}
}

// LoadInputs makes the walk call load for each input when it first needs it, and
// reuse its memory after the last use.
func (w *Walk[W]) LoadInputs(load func(input int, dst W)) {
	w.load = load
	w.first, w.last = inputSpans(w.circuit)
}

// Enter computes the linear gates of the next layer and returns its AND gates.
// The caller must fill their output wires before it enters another.
func (w *Walk[W]) Enter(layer int) []circuit.Gate {
	c := w.circuit
	if layer > 0 {
		for _, dead := range c.Layers[layer-1].Dead {
			w.Return(c.Lanes[dead], w.Wires[dead])
		}
	}
	for in, last := range w.last {
		if layer > 0 && last == layer-1 {
			w.Return(c.Lanes[in], w.Wires[in])
		}
	}
	for in, first := range w.first {
		if first == layer {
			w.Wires[in] = w.Borrow(c.Lanes[in])
			w.load(in, w.Wires[in])
		}
	}
	for _, g := range c.Layers[layer].Linear {
		out := w.Borrow(c.Lanes[g.Out])
		switch g.Op {
		case circuit.Xor:
			w.algebra.XOR(out, w.Wires[g.A], w.Wires[g.B])
		case circuit.Not:
			w.algebra.Not(out, w.Wires[g.A])
		case circuit.Slice:
			w.algebra.Slice(out, w.Wires[g.A], g.Offset)
		}
		w.Wires[g.Out] = out
	}
	for _, g := range c.Layers[layer].And {
		w.Wires[g.Out] = w.Borrow(c.Lanes[g.Out])
	}
	return c.Layers[layer].And
}

// Borrow returns memory for a wire, with arbitrary contents.
func (w *Walk[W]) Borrow(lanes int) W {
	if free := w.free[lanes]; len(free) > 0 {
		w.free[lanes] = free[:len(free)-1]
		return free[len(free)-1]
	}
	wire := w.algebra.New(lanes)
	w.made = append(w.made, wire)
	return wire
}

// Return takes back what Borrow gave.
func (w *Walk[W]) Return(lanes int, wire W) { w.free[lanes] = append(w.free[lanes], wire) }

// Wipe erases every wire that the walk has allocated, and ends it.
func (w *Walk[W]) Wipe() {
	for _, wire := range w.made {
		w.algebra.Wipe(wire)
	}
	w.Wires, w.made, w.free = nil, nil, nil
}

const never = -1

// inputSpans returns the first and last layer that reads each input, or never.
// Outputs are read in the final layer.
func inputSpans(c *circuit.Circuit) (first, last []int) {
	first, last = slices.Repeat([]int{never}, c.Inputs), slices.Repeat([]int{never}, c.Inputs)
	read := func(w circuit.Wire, layer int) {
		if int(w) < c.Inputs {
			if last[w] = layer; first[w] == never {
				first[w] = layer
			}
		}
	}
	for i, layer := range c.Layers {
		for _, g := range slices.Concat(layer.Linear, layer.And) {
			read(g.A, i)
			read(g.B, i)
		}
	}
	for _, out := range c.Outputs {
		read(out, len(c.Layers)-1)
	}
	return first, last
}

// InputsRead reports, for each input of c, whether a gate or an output uses it.
func InputsRead(c *circuit.Circuit) []bool {
	first, _ := inputSpans(c)
	read := make([]bool, c.Inputs)
	for in := range read {
		read[in] = first[in] != never
	}
	return read
}
