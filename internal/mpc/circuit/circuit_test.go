package circuit

import (
	"slices"
	"testing"
)

func count(n int, f func(i uint32) uint32) []uint32 {
	values := make([]uint32, n)
	for i := range values {
		values[i] = f(uint32(i))
	}
	return values
}

func TestAddOnEveryInput(t *testing.T) {
	const width, lanes = 5, 1 << 11
	var b Builder
	in := b.InputWord(2*width+1, lanes)
	c := b.Build(b.Add(in[:width], in[width:2*width], in[2*width], width+1)...)
	got := Values(c.Eval(Planes(count(lanes, func(i uint32) uint32 { return i }), c.Inputs)), lanes)
	if want := count(lanes, func(i uint32) uint32 { return i&31 + i>>5&31 + i>>10 }); !slices.Equal(got, want) {
		t.Error("wrong sums")
	}
	if c.Ands() != width*lanes || c.Depth() != width {
		t.Errorf("%d AND gates at depth %d, want one a bit", c.Ands(), c.Depth())
	}
}

func TestConstantsOnEveryInput(t *testing.T) {
	const width, lanes = 6, 64
	in := Planes(count(lanes, func(i uint32) uint32 { return i }), width)
	for k := range uint32(lanes - 1) {
		var b Builder
		x := b.InputWord(width, lanes)
		out := append(b.Add(Constant(-int64(k), width), x, Zero, width), b.AtMost(x, int64(k)))
		want := count(lanes, func(i uint32) uint32 { return (i-k)%lanes | (i-k-1)>>31<<width })
		if got := Values(b.Build(out...).Eval(in), lanes); !slices.Equal(got, want) {
			t.Errorf("constant %d: got %v, want %v", k, got, want)
		}
	}
}

func TestAllLanesSeesEveryLane(t *testing.T) {
	for _, sizes := range [][]int{{1}, {7}, {24, 8}, {1280, 1536}} {
		var b Builder
		var wires []Wire
		var in []Plain
		total := 0
		for _, n := range sizes {
			wires = append(wires, b.Input(n))
			in = append(in, Planes(count(n, func(uint32) uint32 { return 1 }), 1)...)
			total += n
		}
		c := b.Build(b.AllLanes(wires...))
		if c.Ands() != total-1 || c.Eval(in)[0][0] != 1 {
			t.Errorf("%v: %d AND gates, result %v", sizes, c.Ands(), c.Eval(in))
		}
		for w, n := range sizes {
			for i := range n {
				in[w][i/64] ^= 1 << (i % 64)
				if c.Eval(in)[0][0] != 0 {
					t.Fatalf("%v: lane %d of wire %d is ignored", sizes, i, w)
				}
				in[w][i/64] ^= 1 << (i % 64)
			}
		}
	}
}

func TestBuildSharesAndDropsGates(t *testing.T) {
	var b Builder
	x, y := b.Input(3), b.Input(3)
	b.Or(x, y)
	c := b.Build(b.And(x, y), b.And(y, b.Xor(b.Not(x), One)), b.Mux(b.And(x, b.Not(x)), x, y))
	if c.Ands() != 3 || c.Outputs[0] != c.Outputs[1] || c.Outputs[2] != 0 {
		t.Errorf("got %+v, want one AND gate and the first input", c)
	}
}
