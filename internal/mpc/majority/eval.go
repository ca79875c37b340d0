package majority

import (
	"context"

	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

// wires holds the values of a circuit's wires, and reuses the memory of each after its last reader.
type wires struct {
	run     *Run
	circuit *circuit.Circuit
	copies  int
	values  []Bits
	readers []int32        // by wire: those still to come
	spare   map[int][]Bits // by lanes
}

// Eval evaluates copies of c side by side, in one flight for each layer. Each wire
// holds the lanes of one copy after those of another; if there are several, all
// numbers of lanes are multiples of 64. The inputs are only read, and each output
// has memory of its own.
func (j *Job) Eval(ctx context.Context, c *circuit.Circuit, copies int, inputs []Bits) ([]Bits, error) {
	w := j.run.newWires(c, copies, inputs)
	defer w.wipe()
	var xs, ys, zs []Bits
	for _, layer := range c.Layers {
		for _, g := range layer.Linear {
			w.linear(g)
		}
		if len(layer.And) == 0 {
			continue
		}
		xs, ys, zs = xs[:0], ys[:0], zs[:0]
		for _, g := range layer.And {
			xs, ys, zs = append(xs, w.values[g.A]), append(ys, w.values[g.B]), append(zs, w.place(g.Out))
		}
		if err := j.and(ctx, xs, ys, zs); err != nil {
			return nil, err
		}
		for _, g := range layer.And {
			w.read(g.A)
			w.read(g.B)
		}
	}
	outputs := make([]Bits, len(c.Outputs))
	for i, wire := range c.Outputs {
		// Its last reader takes a wire's memory, unless that is the caller's.
		if w.readers[wire]--; w.readers[wire] == 0 && int(wire) >= c.Inputs {
			outputs[i] = w.values[wire]
		} else {
			outputs[i] = j.run.clone(w.values[wire])
		}
	}
	return outputs, nil
}

func (r *Run) newWires(c *circuit.Circuit, copies int, inputs []Bits) *wires {
	if len(inputs) != c.Inputs || copies < 1 {
		panic("majority: wrong number of inputs or copies")
	}
	for wire, lanes := range c.Lanes {
		if copies > 1 && lanes%64 != 0 || wire < len(inputs) && inputs[wire].Lanes != copies*lanes {
			panic("majority: a wire has the wrong number of lanes")
		}
	}
	w := &wires{
		run: r, circuit: c, copies: copies,
		values: make([]Bits, len(c.Lanes)), readers: make([]int32, len(c.Lanes)), spare: make(map[int][]Bits),
	}
	copy(w.values, inputs)
	for _, layer := range c.Layers {
		for _, gates := range [][]circuit.Gate{layer.Linear, layer.And} {
			for _, g := range gates {
				w.readers[g.A]++
				w.readers[g.B]++
			}
		}
	}
	for _, wire := range c.Outputs {
		w.readers[wire]++
	}
	return w
}

// place finds memory for a wire.
func (w *wires) place(wire circuit.Wire) Bits {
	lanes := w.copies * w.circuit.Lanes[wire]
	if spare := w.spare[lanes]; len(spare) > 0 {
		w.values[wire], w.spare[lanes] = spare[len(spare)-1], spare[:len(spare)-1]
	} else {
		w.values[wire] = w.run.NewBits(lanes)
	}
	return w.values[wire]
}

// read returns a wire's value, which lasts until the next wire is written.
func (w *wires) read(wire circuit.Wire) Bits {
	x := w.values[wire]
	if w.readers[wire]--; w.readers[wire] == 0 && int(wire) >= w.circuit.Inputs {
		w.spare[x.Lanes] = append(w.spare[x.Lanes], x)
	}
	return x
}

// linear evaluates a gate that needs no message. Its output may take the place of an operand.
func (w *wires) linear(g circuit.Gate) {
	a, b := w.read(g.A), w.read(g.B)
	for k, out := range w.place(g.Out).Shares {
		switch g.Op {
		case circuit.Xor:
			gf.XOR(out, a.Shares[k], b.Shares[k])
		case circuit.Not:
			if k == 0 && w.run.HoldsFirst() {
				complement(out, a.Shares[k])
			} else {
				copy(out, a.Shares[k])
			}
		case circuit.Slice:
			from, to := a.words()/w.copies, len(out)/w.copies
			for i := range w.copies {
				copy(out[i*to:][:to], a.Shares[k][i*from+g.Offset/64:])
			}
			out[0] >>= g.Offset % 64 // only a slice of less than a word starts inside one
		}
	}
}

var ones = func() (row [8 * gf.RowWords]uint64) {
	for i := range row {
		row[i] = ^uint64(0)
	}
	return row
}()

func complement(dst, src []uint64) {
	for at := 0; at < len(dst); at += len(ones) {
		gf.XOR(dst[at:min(at+len(ones), len(dst))], src[at:], ones[:])
	}
}

// wipe erases all that is neither an input nor handed out.
func (w *wires) wipe() {
	for _, spare := range w.spare {
		for _, x := range spare {
			x.Wipe()
		}
	}
	for wire := w.circuit.Inputs; wire < len(w.values); wire++ {
		if w.readers[wire] > 0 {
			w.values[wire].Wipe()
		}
	}
}
