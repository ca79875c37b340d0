package gates

import (
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
)

// A plain sum of MACs would miss two lies, since their Δs cancel.
func TestTagSeesEveryPairOfLies(t *testing.T) {
	macs, Δ := make([]block.Block, 40), block.Block{Lo: 3, Hi: 9} // equal MACs are the hardest case
	tagOf := func(tweak Tweak, from, to int, lies ...int) block.Block {
		x := slices.Clone(macs)
		for _, k := range lies {
			x[k] = x[k].XOR(Δ)
		}
		tag := tweak.Tag(from, to)
		tag.Add(x[:17])
		tag.Add(x[17:])
		return tag.Sum
	}
	tags := []block.Block{tagOf(Tweak{}, 0, 1), tagOf(Tweak{}, 1, 0), tagOf(Tweak{}, 0, 2), tagOf(Tweak{Serial: 1}, 0, 1), tagOf(Tweak{Salt: 99}, 0, 1)}
	for i := range macs {
		tags = append(tags, tagOf(Tweak{}, 0, 1, i))
		for j := range i {
			tags = append(tags, tagOf(Tweak{}, 0, 1, i, j))
		}
	}
	seen := make(map[block.Block]bool)
	for i, tag := range tags {
		if seen[tag] {
			t.Fatalf("tag %d repeats", i)
		}
		seen[tag] = true
	}
}

// plain is the algebra of bits in the clear, one to a byte.
type plain struct{ made *int }

func (p plain) New(lanes int) []byte          { *p.made++; return make([]byte, lanes) }
func (plain) Slice(dst, a []byte, offset int) { copy(dst, a[offset:]) }
func (plain) Wipe(w []byte)                   { clear(w) }
func (p plain) Not(dst, a []byte)             { p.XOR(dst, a, slices.Repeat([]byte{1}, len(a))) }

func (plain) XOR(dst, a, b []byte) {
	for i := range dst {
		dst[i] = a[i] ^ b[i]
	}
}

func TestWalkReusesMemory(t *testing.T) {
	const width, x, y = 60, 0x0123456789abcde, 0x0fedcba98765432
	var b circuit.Builder
	c := b.Build(b.Add(b.InputWord(width, 1), b.Complement(b.InputWord(width, 1)), circuit.One, width)[width-8:]...)
	made := 0
	w := NewWalk(c, plain{&made})
	w.LoadInputs(func(in int, dst []byte) { dst[0] = byte([]uint64{x, y}[in/width] >> (in % width) & 1) })
	for layer := range c.Layers {
		for _, g := range w.Enter(layer) {
			w.Wires[g.Out][0] = w.Wires[g.A][0] & w.Wires[g.B][0]
		}
	}
	var got byte
	for i, out := range c.Outputs {
		got |= w.Wires[out][0] << i
	}
	if want := byte((x - y + 1<<width) >> (width - 8)); got != want || made > width {
		t.Errorf("got %#x in %d buffers for %d wires, want %#x", got, made, len(c.Lanes), want)
	}
	if w.Wipe(); slices.ContainsFunc(w.Wires, func(wire []byte) bool { return wire[0] != 0 }) {
		t.Error("a wire survives Wipe")
	}
}
