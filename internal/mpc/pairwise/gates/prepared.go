package gates

import (
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
)

// An And is an AND gate with inputs α, β and output γ, prepared ahead.
//
// Every wire w has a shared mask λ_w, and evaluation makes its masked value
// Λ_w = w ⊕ λ_w public. With the triple (a, b, c), D = α ⊕ a and E = β ⊕ b,
//
//	Λ_γ = (c ⊕ λ_γ) ⊕ D·b ⊕ E·a ⊕ D·E.
type And struct {
	// A and B are a and b. C is c ⊕ λ_γ.
	A, B, C auth.Vec
	// D and E are λ_α ⊕ a and λ_β ⊕ b until a [Pass] enters the gate's layer
	// and adds Λ_α and Λ_β.
	D, E block.Bits
	// Out is Λ_γ, once it is known.
	Out block.Bits
}

// Share returns this party's share of Λ_γ ⊕ D·E.
func (g *And) Share() block.Bits {
	share := block.NewBits(g.C.N)
	for i := range share {
		share[i] = g.C.Bits[i] ^ g.D[i]&g.B.Bits[i] ^ g.E[i]&g.A.Bits[i]
	}
	share.Trim(g.C.N)
	return share
}

// Combine returns Λ_γ, given every party's Share.
func (g *And) Combine(shares []block.Bits) block.Bits {
	out := block.NewBits(g.C.N)
	out.AND(g.D, g.E)
	for _, share := range shares {
		out.XOR(out, share)
	}
	return out
}

// TagShare adds to t the MACs on Share under peer's key. It uses them up.
func (g *And) TagShare(t *Tag, peer int) {
	mac := g.C.MAC[peer]
	block.XORIf2(mac, mac, g.B.MAC[peer], g.A.MAC[peer], g.D, g.E)
	t.Add(mac)
}

// ExpectShare adds to t the MACs that peer holds if share is truly its Share.
// It uses up the keys.
func (g *And) ExpectShare(t *Tag, peer int, share block.Bits, Δ block.Block) {
	key := g.C.Key[peer]
	block.XORIf2(key, key, g.B.Key[peer], g.A.Key[peer], g.D, g.E)
	block.XORConstIf(key, key, Δ, share)
	t.Add(key)
}

// Wipe erases the gate's secrets, and frees their memory.
func (g *And) Wipe() {
	g.A.Free()
	g.B.Free()
	g.C.Free()
}

// A Prepared is a circuit with all its AND gates prepared. It serves one [Pass].
type Prepared struct {
	Circuit *circuit.Circuit
	// Layers holds the AND gates, in the order of the circuit's.
	Layers [][]And
}

// All visits every AND gate in order.
func (p *Prepared) All(yield func(*And) bool) {
	for _, layer := range p.Layers {
		for i := range layer {
			if !yield(&layer[i]) {
				return
			}
		}
	}
}

// A Pass carries the masked values through a prepared circuit. All that it
// handles is public.
type Pass struct {
	prepared *Prepared
	masked   []block.Bits // by wire
}

// Start begins the pass, from the masked values of the inputs.
func (p *Prepared) Start(inputs []block.Bits) *Pass {
	masked := make([]block.Bits, len(p.Circuit.Lanes))
	copy(masked, inputs)
	return &Pass{prepared: p, masked: masked}
}

// Enter computes the linear gates of the next layer, and returns its AND gates
// with their final D and E. The caller must set their Out before it enters
// another.
func (p *Pass) Enter(layer int) []And {
	c := p.prepared.Circuit
	if layer > 0 {
		for i, g := range c.Layers[layer-1].And {
			p.masked[g.Out] = p.prepared.Layers[layer-1][i].Out
		}
	}
	for _, g := range c.Layers[layer].Linear {
		out := p.masked[g.A] // NOT inverts the mask instead
		switch lanes := c.Lanes[g.Out]; g.Op {
		case circuit.Xor:
			out = block.NewBits(lanes)
			out.XOR(p.masked[g.A], p.masked[g.B])
		case circuit.Slice:
			out = block.NewBits(lanes)
			block.CopyBits(out, 0, p.masked[g.A], g.Offset, lanes)
		}
		p.masked[g.Out] = out
	}
	ands := p.prepared.Layers[layer]
	for i, g := range c.Layers[layer].And {
		ands[i].D.XOR(ands[i].D, p.masked[g.A])
		ands[i].E.XOR(ands[i].E, p.masked[g.B])
	}
	return ands
}

// Output returns the masked value of output i, after the last layer.
func (p *Pass) Output(i int) block.Bits { return p.masked[p.prepared.Circuit.Outputs[i]] }
