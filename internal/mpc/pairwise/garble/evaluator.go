package garble

import (
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
)

// An Evaluator holds the tables of all garblers for one circuit.
type Evaluator struct {
	garbling Garbling
	low      block.Bits // bit 0 of the decoder's zero labels, gate after gate
}

// NewEvaluator returns an evaluator that has no table yet.
func NewEvaluator(garbling Garbling) *Evaluator { return &Evaluator{garbling: garbling} }

// Take takes each garbler's table for the next piece, of the length that
// [Garbling.TableSize] gives.
//
// Evaluation only ever adds a row to this party's MAC on the same value. So
// the rows are added to the gates' MACs here, and take no memory of their own.
func (e *Evaluator) Take(piece Piece, tables [][]byte) {
	size := e.garbling.rowsSize(piece)
	for from, table := range tables {
		rows := block.View(table[:size])
		for _, and := range piece {
			for to := range tables {
				if to != from {
					block.XOR(and.C.MAC[to], and.C.MAC[to], cut(&rows, and.C.N))
				}
				block.XOR(and.B.MAC[to], and.B.MAC[to], cut(&rows, and.C.N))
				block.XOR(and.A.MAC[to], and.A.MAC[to], cut(&rows, and.C.N))
			}
		}
	}
	low := make(block.Bits, len(tables[decoder][size:])/8)
	copy(low.Bytes(), tables[decoder][size:])
	e.low = append(e.low, low...)
}

// Evaluate drives pass through the circuit and sets the Out of every gate. It
// takes each garbler's input labels, of the length that [Garbling.LabelsSize] gives,
// and returns for each the tag of the labels that it found.
func (e *Evaluator) Evaluate(pass *gates.Pass, inputLabels [][]byte) []block.Block {
	c := e.garbling.Prepared.Circuit
	walks, tags := make([]*walk, len(inputLabels)), make([]gates.Tag, len(inputLabels))
	for i := range walks {
		walks[i] = e.startWalk(inputLabels[i])
		defer walks[i].Wipe()
		tags[i] = e.garbling.Labels.Tag(e.garbling.Key.Self, i)
	}
	done, low := 0, e.low
	for layer := range c.Layers {
		ands := pass.Enter(layer)
		for _, w := range walks {
			w.Enter(layer)
		}
		for i, gate := range c.Layers[layer].And {
			and, lanes := &ands[i], c.Lanes[gate.Out]
			pad := walks[0].Borrow(lanes)
			for to, w := range walks {
				γ := w.Wires[gate.Out]
				block.XOR(pad, and.A.MAC[to], w.Wires[gate.A])
				block.XORIf2(γ, and.C.MAC[to], and.B.MAC[to], pad, and.D, and.E)
				for from, source := range walks {
					tweakX, tweakY := e.garbling.tweaks(from, to, done, lanes)
					block.Hash(pad, source.Wires[gate.A], block.Block{}, tweakX)
					block.XOR(γ, γ, pad)
					block.Hash(pad, source.Wires[gate.B], block.Block{}, tweakY)
					block.XOR(γ, γ, pad)
				}
				tags[to].Add(γ)
			}
			walks[0].Return(lanes, pad)

			and.Out = block.NewBits(lanes)
			block.LowBits(walks[decoder].Wires[gate.Out], and.Out)
			and.Out.XOR(and.Out, low)
			and.Out.Trim(lanes)
			done, low = done+lanes, low[len(and.Out):]
		}
	}
	sums := make([]block.Block, len(tags))
	for i := range tags {
		sums[i] = tags[i].Sum
	}
	return sums
}

// startWalk sets the inputs of a walk from one garbler's labels.
func (e *Evaluator) startWalk(inputLabels []byte) *walk {
	c := e.garbling.Prepared.Circuit
	w, rest := newWalk(c), block.View(inputLabels)
	var zeros []block.Block
	for in, late := range e.garbling.Late {
		lanes := c.Lanes[in]
		if late {
			w.Wires[in] = cut(&rest, lanes)
			continue
		}
		if len(zeros) < lanes {
			zeros = make([]block.Block, lanes)
		}
		w.Wires[in] = zeros[:lanes]
	}
	return w
}
