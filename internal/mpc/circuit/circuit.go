// Package circuit describes Boolean circuits whose wires are vectors of bits.
//
// A wire has a fixed number of lanes, and a gate acts on all of them at once.
// XOR, NOT and Slice cost nothing in a secure evaluation; an AND costs one
// triple for each lane. The same description serves layer-by-layer evaluation,
// garbling, and the plain evaluator that tests use as a reference.
package circuit

// A Wire names a vector of bits. In a finished [Circuit], wires are numbered
// from 0, the inputs first, and each is written exactly once.
type Wire int32

// An Op is the function that a gate computes.
type Op uint8

const (
	// Xor sets Out = A ⊕ B.
	Xor Op = iota + 1
	// Not sets Out = A ⊕ 1.
	Not
	// Slice sets Out to the lanes of A that start at Offset. Their number is a
	// power of two that divides Offset.
	Slice
	// And sets Out = A ∧ B.
	And
)

// A Gate computes one wire from one or two others. Gates with one operand have
// B equal to A.
type Gate struct {
	Op        Op
	Out, A, B Wire
	Offset    int
}

// A Layer is one step of evaluation: first its linear gates, in order, then its
// AND gates, which do not depend on each other.
type Layer struct {
	Linear []Gate
	And    []Gate
	// Dead lists the wires that no later layer reads and that are neither
	// inputs nor outputs, so that an evaluator can reuse their memory.
	Dead []Wire
}

// A Circuit is immutable and safe for concurrent use.
type Circuit struct {
	// Lanes holds the number of lanes of every wire.
	Lanes []int
	// Inputs is the number of inputs. They are the wires 0 to Inputs−1.
	Inputs int
	// Outputs may repeat a wire or name an input.
	Outputs []Wire
	// Layers all have AND gates, but for the last, which has none.
	Layers []Layer
}

// Ands returns the number of AND gates, counting every lane.
func (c *Circuit) Ands() int {
	total := 0
	for _, layer := range c.Layers {
		for _, g := range layer.And {
			total += c.Lanes[g.Out]
		}
	}
	return total
}

// Depth returns the largest number of AND gates on a path.
func (c *Circuit) Depth() int { return len(c.Layers) - 1 }
