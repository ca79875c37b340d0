// Package garble garbles a prepared circuit, so that it can be evaluated in a
// number of flights that does not depend on its depth.
//
// It is the authenticated garbling of Wang, Ranellucci and Katz (2017), with
// the half gates and the batched check of Katz, Ranellucci, Rosulek and Wang
// (2018), which Yang, Wang and Zhang (2020) extend to any number of parties.
// The last party evaluates, and each other party i garbles under its MAC key:
// its label for the masked value Λ of a wire is L ⊕ Λ·Δ_i.
//
// The package only computes. Nothing that the evaluator finds is authentic
// until the checks in package engine have passed; see docs/protocol/engine.md.
package garble

import (
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
)

// decoder is the garbler whose Δ has bit 0 set, so that bit 0 of its labels
// tells the masked value.
const decoder = 0

// EvaluatorOf returns the party that evaluates.
func EvaluatorOf(parties int) int { return parties - 1 }

// A Garbling is what all parties know of one circuit as it is garbled.
type Garbling struct {
	Key      *auth.Key
	Prepared *gates.Prepared
	// Late marks the inputs whose masked value is not known yet. Their labels
	// are sent online. For the others the label of the known value is zero.
	Late []bool
	// Rows and Labels are the tweaks for the tables and for the label tags.
	Rows, Labels gates.Tweak
}

// A Piece is a stretch of a garbling's AND gates, whose tables travel together.
type Piece []*gates.And

// Pieces cuts the gates, in order, into pieces for which all garblers' rows
// together take at most limit bytes, or that are a single gate.
func (g Garbling) Pieces(limit int) []Piece {
	pieces, size := []Piece{nil}, 0
	for and := range g.Prepared.All {
		more := EvaluatorOf(g.Key.Parties) * g.rowsSize(Piece{and})
		if size > 0 && size+more > limit {
			pieces, size = append(pieces, nil), 0
		}
		last := &pieces[len(pieces)-1]
		*last, size = append(*last, and), size+more
	}
	return pieces
}

// TableSize returns the length in bytes of one garbler's table for a piece. For
// each AND gate it has two rows for the garbler's own label and three for each
// other garbler's. The decoder's table ends with one more bit for each gate.
func (g Garbling) TableSize(piece Piece, garbler int) int {
	size := g.rowsSize(piece)
	if garbler == decoder {
		for _, and := range piece {
			size += 8 * block.Words(and.C.N)
		}
	}
	return size
}

func (g Garbling) rowsSize(piece Piece) int {
	lanes := 0
	for _, and := range piece {
		lanes += and.C.N
	}
	return lanes * (2 + 3*(g.Key.Parties-2)) * block.Size
}

// LabelsSize returns the length in bytes of one garbler's input labels.
func (g Garbling) LabelsSize() int {
	size := 0
	for in, late := range g.Late {
		if late {
			size += g.Prepared.Circuit.Lanes[in] * block.Size
		}
	}
	return size
}

// tweaks returns the tweaks under which garbler from hashes the two inputs of a
// gate, in the rows for garbler to. The gate has that many lanes, and done lanes
// come before it. The two inputs never share a tweak, or a gate with equal
// inputs would give Δ away.
func (g Garbling) tweaks(from, to, done, lanes int) (x, y block.Block) {
	x = g.Rows.Pair(from, to)
	x.Lo += 2 * uint64(done)
	return x, block.Block{Lo: x.Lo + uint64(lanes), Hi: x.Hi}
}

// labels is free XOR. NOT inverts the mask, and leaves the labels as they are.
type labels struct{}

func (labels) New(lanes int) []block.Block            { return block.Make(lanes) }
func (labels) XOR(dst, a, b []block.Block)            { block.XOR(dst, a, b) }
func (labels) Not(dst, a []block.Block)               { copy(dst, a) }
func (labels) Slice(dst, a []block.Block, offset int) { copy(dst, a[offset:]) }
func (labels) Wipe(w []block.Block)                   { block.Free(&w) }

type walk = gates.Walk[[]block.Block]

func newWalk(c *circuit.Circuit) *walk { return gates.NewWalk(c, labels{}) }

// cut removes the first n blocks from *from, and returns them.
func cut(from *[]block.Block, n int) []block.Block {
	head := (*from)[:n]
	*from = (*from)[n:]
	return head
}
