package garble

import (
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
)

// A Garbler is one party's side of a circuit that it garbles.
type Garbler struct {
	garbling Garbling
	late     *block.PRG // gives the labels of the late inputs; nil once they are sent

	walk    *walk          // nil once every gate is garbled
	layers  int            // entered so far
	pending []circuit.Gate // the rest of the last of them
	done    int            // lanes garbled so far
}

// NewGarbler starts to garble. inputs holds the masked value of each
// input that is not late.
func NewGarbler(garbling Garbling, inputs []block.Bits) *Garbler {
	c := garbling.Prepared.Circuit
	w := newWalk(c)
	g := &Garbler{garbling: garbling, late: block.NewPRG(block.Random()), walk: w}
	for in := range c.Inputs {
		w.Wires[in] = w.Borrow(c.Lanes[in]) // new, and so zero
		if garbling.Late[in] {
			g.inputLabels(w.Wires[in], in)
		} else {
			block.XORConstIf(w.Wires[in], w.Wires[in], garbling.Key.Δ, inputs[in])
		}
	}
	return g
}

// Garble garbles the next piece, and appends its table for the evaluator.
//
// It uses up the gates' keys, and their MACs for the other garblers.
func (g *Garbler) Garble(table []byte, piece Piece) []byte {
	w := g.walk
	for _, and := range piece {
		if len(g.pending) == 0 {
			g.pending = w.Enter(g.layers)
			g.layers++
		}
		gate := g.pending[0]
		g.pending = g.pending[1:]
		table = g.garbleGate(table, w, and, w.Wires[gate.A], w.Wires[gate.B], w.Wires[gate.Out])
	}
	if g.done == g.garbling.Prepared.Circuit.Ands() {
		g.endWalk()
	}
	if g.garbling.Key.Self == decoder {
		for _, and := range piece {
			low := block.NewBits(and.C.N)
			block.LowBits(g.zeroLabels(and), low)
			table = append(table, low.Bytes()...)
		}
	}
	return table
}

func (g *Garbler) endWalk() {
	if g.walk != nil {
		g.walk.Wipe()
		g.walk = nil
	}
}

// inputLabels sets dst to a late input's labels for the masked value 0.
//
// The evaluator gets to see about half of them. So each garbling has counters of
// its own, lest one guess at a seed be tested against all.
func (g *Garbler) inputLabels(dst []block.Block, input int) {
	start := g.garbling.Labels.Pair(g.garbling.Key.Self, g.garbling.Key.Self)
	start.Lo += uint64(input) << 32
	g.late.At(dst, start)
}

// zeroLabels returns where the labels for Λ_γ = 0 are kept: in the place of
// keys that garbling has used up.
func (g *Garbler) zeroLabels(and *gates.And) []block.Block {
	return and.C.Key[EvaluatorOf(g.garbling.Key.Parties)]
}

// garbleGate appends one gate's rows, and sets γ from α and β. All three are the
// labels of the masked value 0.
func (g *Garbler) garbleGate(table []byte, w *walk, and *gates.And, α, β, γ []block.Block) []byte {
	key, lanes := g.garbling.Key, len(γ)
	var scratch [6][]block.Block
	for i := range scratch {
		scratch[i] = w.Borrow(lanes)
		defer w.Return(lanes, scratch[i])
	}
	x, y, pad, rowD, rowE, rowC := scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5]

	// The gate selects by D and E, so take the labels of D = 0 and E = 0.
	block.XORConstIf(x, α, key.Δ, and.D)
	block.XORConstIf(y, β, key.Δ, and.E)

	for to := range EvaluatorOf(key.Parties) {
		tweakX, tweakY := g.garbling.tweaks(key.Self, to, g.done, lanes)
		block.Hash(rowC, x, block.Block{}, tweakX)
		block.Hash(rowD, x, key.Δ, tweakX)
		block.XOR(rowD, rowD, rowC)
		block.Hash(pad, y, block.Block{}, tweakY)
		block.Hash(rowE, y, key.Δ, tweakY)
		block.XOR(rowE, rowE, pad)
		block.XOR(rowC, rowC, pad)

		// Under these pads go this party's shares of b·Δ_to, a·Δ_to and
		// (c ⊕ λ_γ)·Δ_to.
		if to == key.Self {
			g.addOwnShare(rowD, and.B.Bits, and.B.Key)
			g.addOwnShare(rowE, and.A.Bits, and.A.Key)
			g.addOwnShare(rowC, and.C.Bits, and.C.Key)
			// Adding x supplies D·E·Δ. The third row defines the output label,
			// and is not sent.
			block.XOR(rowE, rowE, x)
			copy(γ, rowC)
		} else {
			block.XOR(rowD, rowD, and.B.MAC[to])
			block.XOR(rowE, rowE, and.A.MAC[to])
			block.XOR(rowC, rowC, and.C.MAC[to])
			table = append(table, block.Bytes(rowC)...)
		}
		table = append(append(table, block.Bytes(rowD)...), block.Bytes(rowE)...)
	}
	copy(g.zeroLabels(and), γ)
	g.done += lanes
	return table
}

// addOwnShare adds to row this party's share of a shared bit times its own Δ.
// The other shares are its peers' MACs.
func (g *Garbler) addOwnShare(row []block.Block, bits block.Bits, keys [][]block.Block) {
	block.XORConstIf(row, row, g.garbling.Key.Δ, bits)
	for peer, k := range keys {
		if peer != g.garbling.Key.Self {
			block.XOR(row, row, k)
		}
	}
}

// AppendLabels appends the label of each late input's masked value. A second
// call with other values would give Δ away, so it panics.
func (g *Garbler) AppendLabels(frame []byte, inputs []block.Bits) []byte {
	if g.late == nil {
		panic("garble: input labels are given out twice")
	}
	c := g.garbling.Prepared.Circuit
	w := newWalk(c)
	defer w.Wipe()
	defer g.Wipe()
	for in, late := range g.garbling.Late {
		if late {
			label := w.Borrow(c.Lanes[in])
			g.inputLabels(label, in)
			block.XORConstIf(label, label, g.garbling.Key.Δ, inputs[in])
			frame = append(frame, block.Bytes(label)...)
			w.Return(len(label), label)
		}
	}
	return frame
}

// LabelTag returns the tag that the evaluator holds if it truly found the Out
// of every gate. It uses up the labels.
func (g *Garbler) LabelTag() block.Block {
	key := g.garbling.Key
	tag := g.garbling.Labels.Tag(EvaluatorOf(key.Parties), key.Self)
	for and := range g.garbling.Prepared.All {
		label := g.zeroLabels(and)
		block.XORConstIf(label, label, key.Δ, and.Out)
		tag.Add(label)
	}
	return tag.Sum
}

// Wipe erases all labels but those that lie in the gates.
func (g *Garbler) Wipe() {
	g.endWalk()
	if g.late != nil {
		g.late.Wipe()
		g.late = nil
	}
}
