package majority

import (
	"context"

	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

// Triples are random shared bits a and b, with c = a ∧ b. They serve one call of
// [Channel.Beaver], after the check of the job that made them.
type Triples struct {
	a, b, c   Bits
	checkedBy *Run // nil before the check, and after use
}

// Wipe erases t.
func (t *Triples) Wipe() {
	t.a.Wipe()
	t.b.Wipe()
	t.c.Wipe()
	*t = Triples{}
}

// TripleLanes is the number of triples that one copy of c uses up.
func TripleLanes(c *circuit.Circuit) int {
	words := 0
	for _, layer := range c.Layers {
		for _, g := range layer.And {
			words += block.Words(c.Lanes[g.Out])
		}
	}
	return 64 * words
}

// Triples makes count lots of triples, each with memory of its own, in one flight.
func (j *Job) Triples(ctx context.Context, count, lanes int) ([]*Triples, error) {
	lots := make([]*Triples, count)
	var as, bs, cs []Bits
	for i := range lots {
		t := &Triples{a: j.RandomBits(lanes), b: j.RandomBits(lanes), c: j.run.NewBits(lanes)}
		lots[i], as, bs, cs = t, append(as, t.a), append(bs, t.b), append(cs, t.c)
	}
	j.triples = append(j.triples, lots...)
	if err := j.and(ctx, as, bs, cs); err != nil {
		return nil, err
	}
	return lots, nil
}

// Beaver is [Job.Eval] with one lot of triples for each copy, which it erases whatever
// happens. It only opens, so that its outputs wait for no check.
func (c *Channel) Beaver(ctx context.Context, of *circuit.Circuit, inputs []Bits, triples []*Triples) ([]Bits, error) {
	c.requireChecked()
	lots, lanes := make([]Triples, len(triples)), TripleLanes(of)
	for i, t := range triples {
		if t.checkedBy != c.run || t.c.Lanes < lanes {
			panic("majority: triples are unchecked, used, too few or of another run")
		}
		lots[i], *t = *t, Triples{}
	}
	defer func() {
		for i := range lots {
			lots[i].Wipe()
		}
	}()

	used := 0 // words of each lot
	return c.run.walk(of, len(lots), inputs, func(xs, ys, zs []Bits) error {
		words := 0
		for _, z := range zs {
			words += z.words()
		}
		// each calls do for the n words of each copy of each gate, with their places in
		// the gate's wires, in the copy's lot, and among all the layer's words.
		each := func(do func(gate int, t *Triples, inWire, inLot, at, n int)) {
			inLot, at := used, 0
			for gate, z := range zs {
				n := z.words() / len(lots)
				for i := range lots {
					do(gate, &lots[i], i*n, inLot, at, n)
					at += n
				}
				inLot += n
			}
		}

		// Beaver 1. Open d = x ⊕ a and e = y ⊕ b.
		masked := vectors[uint64](len(c.run.held), 2*words)
		each(func(gate int, t *Triples, inWire, inLot, at, n int) {
			for k, share := range masked {
				gf.XOR(share[at:][:n], xs[gate].Shares[k][inWire:], t.a.Shares[k][inLot:])
				gf.XOR(share[words+at:][:n], ys[gate].Shares[k][inWire:], t.b.Shares[k][inLot:])
			}
		})
		opened, err := c.openWords(ctx, LabelBeaver, 2*64*words, masked)
		if err != nil {
			return err
		}

		// Beaver 2. x ∧ y = c ⊕ d ∧ b ⊕ e ∧ x.
		each(func(gate int, t *Triples, inWire, inLot, at, n int) {
			d, e := opened[at:][:n], opened[words+at:][:n]
			for k, z := range zs[gate].Shares {
				z, x, b, c := z[inWire:][:n], xs[gate].Shares[k][inWire:][:n], t.b.Shares[k][inLot:][:n], t.c.Shares[k][inLot:][:n]
				for i := range z {
					z[i] = c[i] ^ d[i]&b[i] ^ e[i]&x[i]
				}
			}
		})
		used += words / len(lots)
		return nil
	})
}
