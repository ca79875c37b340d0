package circuit

// Plain holds the value of one wire in the clear: lane i is bit i%64 of word
// i/64. Bits beyond the last lane are zero.
type Plain []uint64

// NewPlain returns a zero value for a wire of that many lanes.
func NewPlain(lanes int) Plain { return make(Plain, (lanes+63)/64) }

// Lane returns the bit in lane i.
func (p Plain) Lane(i int) uint64 { return p[i/64] >> (i % 64) & 1 }

// Eval evaluates c in the clear. It is the reference for secure evaluators.
func (c *Circuit) Eval(inputs []Plain) []Plain {
	if len(inputs) != c.Inputs {
		panic("circuit: wrong number of inputs")
	}
	values := make([]Plain, len(c.Lanes))
	copy(values, inputs)
	for _, layer := range c.Layers {
		for _, gates := range [][]Gate{layer.Linear, layer.And} {
			for _, g := range gates {
				values[g.Out] = g.eval(values[g.A], values[g.B], c.Lanes[g.Out])
			}
		}
		for _, w := range layer.Dead {
			values[w] = nil
		}
	}
	outputs := make([]Plain, len(c.Outputs))
	for i, w := range c.Outputs {
		outputs[i] = values[w]
	}
	return outputs
}

func (g Gate) eval(a, b Plain, lanes int) Plain {
	out := NewPlain(lanes)
	for i := range out {
		switch g.Op {
		case Xor:
			out[i] = a[i] ^ b[i]
		case Not:
			out[i] = ^a[i]
		case And:
			out[i] = a[i] & b[i]
		case Slice:
			out[i] = a[g.Offset/64+i] >> (g.Offset % 64)
		}
	}
	if lanes%64 != 0 {
		out[len(out)-1] &= 1<<(lanes%64) - 1
	}
	return out
}

// Planes spreads the low width bits of each value over width wires, one value
// to a lane. Its time does not depend on the values.
func Planes[T ~uint32](values []T, width int) []Plain {
	planes := make([]Plain, width)
	for j := range planes {
		plane := NewPlain(len(values))
		for i, v := range values {
			plane[i/64] |= uint64(v>>uint(j)&1) << (uint(i) % 64)
		}
		planes[j] = plane
	}
	return planes
}

// Values is the inverse of [Planes].
func Values(planes []Plain, lanes int) []uint32 {
	values := make([]uint32, lanes)
	for j, plane := range planes {
		for i := range values {
			values[i] |= uint32(plane.Lane(i)) << uint(j)
		}
	}
	return values
}
