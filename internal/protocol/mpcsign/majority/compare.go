package majority

import (
	"slices"

	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/protocol/mpcsign/gadget"
)

// This file decides whether a coefficient is rejected: Near ∧ (Far ⊕ [u ≥ θ]).
//
// Prepare has the bits of M = g + θ, and Respond opens δ = u + g. So [u < θ] is
// bit k of δ − M, which is δ_k ⊕ M_k ⊕ the borrow from the k bits below. Cut those
// into three digits, and let L_i and E_i say that digit i of δ is less than that of
// M, or equal to it. The borrow is L_2 ⊕ E_2·(L_1 ⊕ E_1·L_0).
//
// With one wire for each value that a digit of M can have, L_i and E_i are linear,
// since δ is public. Near is multiplied into the top digit's wires. That leaves
//
//	rejected = (a linear part) ⊕ P·(G ⊕ E·F)
//
// for the factors P = Near·E_2, G = L_1, E = E_1 and F = L_0. These are opened under
// masks p, g, e and f. As in Beaver's method, the product is then linear in the
// masks and in products of them, which Prepare has made and checked.

const digitBits = 3

// The wires of a comparison. The first four are the masks.
const (
	wireP = iota
	wireG
	wireE
	wireF
	wireT // t = g ⊕ e·f
	wirePE
	wirePF
	wirePT
	wireSign   // Near·(Far ⊕ M_k)
	wireDigits // 2³ wires for each of the two low digits, and then the top digit's

	factors = wireT
)

// comparisonWires returns the number of wires for a δ of κ bits.
func comparisonWires(κ int) int { return wireDigits + 2<<digitBits + 1<<(κ-1-2*digitBits) }

// prepareComparison is steps 3 and 4 of Prepare. The operands add up to the mask
// of δ.
func prepareComparison(b *circuit.Builder, edge gadget.Edge, operands []circuit.Word, masks circuit.Word) circuit.Word {
	m := edge.MaskedThreshold(b, operands)
	k := len(m) - 1
	p, g, e, f := masks[wireP], masks[wireG], masks[wireE], masks[wireF]
	t := b.Xor(g, b.And(e, f))
	return slices.Concat(
		circuit.Word{p, g, e, f, t, b.And(p, e), b.And(p, f), b.And(p, t), b.And(edge.Near, b.Xor(edge.Far, m[k]))},
		oneHot(b, circuit.One, m[:digitBits]),
		oneHot(b, circuit.One, m[digitBits:2*digitBits]),
		oneHot(b, edge.Near, m[2*digitBits:k]),
	)
}

// oneHot returns a wire for each value of x, which is set if x has that value and
// enable is set.
func oneHot(b *circuit.Builder, enable circuit.Wire, x circuit.Word) circuit.Word {
	// Wire j is first the product of enable and the bits of x that j selects.
	wires := circuit.Word{enable}
	for _, bit := range x {
		for _, w := range wires {
			wires = append(wires, b.And(w, bit))
		}
	}
	for step := 1; step < len(wires); step *= 2 {
		for j := range wires {
			if j&step == 0 {
				wires[j] = b.Xor(wires[j], wires[j+step])
			}
		}
	}
	return wires
}

// A comparison is one share of the wires above, one after the other.
type comparison []uint64

func (c comparison) wire(i, words int) []uint64 { return c[i*words:][:words] }

// addIf sets dst = dst ⊕ x in the lanes where the public bit is set.
func addIf(dst, x []uint64, public circuit.Plain) {
	x, public = x[:len(dst)], public[:len(dst)]
	for i := range dst {
		dst[i] ^= x[i] & public[i]
	}
}

func and(x, y circuit.Plain) circuit.Plain {
	product := make(circuit.Plain, len(x))
	addIf(product, x, y)
	return product
}

func xor(x, y circuit.Plain) circuit.Plain {
	sum := slices.Clone(x)
	for i := range sum {
		sum[i] ^= y[i]
	}
	return sum
}

// openedDigits are the public coefficients that δ gives to the digits' wires.
type openedDigits struct {
	equal, less [3][]circuit.Plain // by digit and j: that digit of δ is j, or less than j
	topClear    circuit.Plain      // ¬δ_k
}

func digitsOf(δ []circuit.Plain) *openedDigits {
	k, words := len(δ)-1, len(δ[0])
	room := slices.Collect(slices.Chunk(make(circuit.Plain, (1+6<<digitBits)*words), words))
	d := &openedDigits{topClear: room[0]}
	for w, top := range δ[k] {
		d.topClear[w] = ^top
	}
	for i, digit := range [][]circuit.Plain{δ[:digitBits], δ[digitBits : 2*digitBits], δ[2*digitBits : k]} {
		values := 1 << len(digit)
		equal, less := room[1+2*i<<digitBits:][:values], room[1+(2*i+1)<<digitBits:][:values]
		for w := range words {
			equal[0][w] = ^uint64(0)
		}
		for b, bit := range digit {
			for j, unset := range equal[:1<<b] {
				addIf(equal[j+1<<b], unset, bit)
				addIf(unset, unset, bit)
			}
		}
		for j := 1; j < values; j++ {
			for w := range words {
				less[j][w] = less[j-1][w] ^ equal[j-1][w]
			}
		}
		d.equal[i], d.less[i] = equal, less
	}
	return d
}

// begin sets masked to this share of the four masked factors, one after the other,
// and rejected to its share of the linear part.
func (c comparison) begin(masked, rejected []uint64, δ *openedDigits) {
	words := len(rejected)
	add := func(dst []uint64, digit int, coefficients []circuit.Plain) {
		for j, public := range coefficients {
			addIf(dst, c.wire(wireDigits+digit<<digitBits+j, words), public)
		}
	}
	copy(masked, c[:factors*words])
	add(masked[wireP*words:][:words], 2, δ.equal[2])
	add(masked[wireG*words:][:words], 1, δ.less[1])
	add(masked[wireE*words:][:words], 1, δ.equal[1])
	add(masked[wireF*words:][:words], 0, δ.less[0])

	// Near·(Far ⊕ 1 ⊕ δ_k ⊕ M_k ⊕ L_2). The top digit's wires add up to Near.
	copy(rejected, c.wire(wireSign, words))
	add(rejected, 2, slices.Repeat([]circuit.Plain{δ.topClear}, len(δ.less[2])))
	add(rejected, 2, δ.less[2])
}

// openedFactors are the public coefficients that the masked factors give to the
// masks' wires, and the term that is public altogether.
type openedFactors struct {
	coefficients [wireSign]circuit.Plain
	public       circuit.Plain
}

// factorsOf multiplies (P' ⊕ p)·(G' ⊕ g ⊕ (E' ⊕ e)·(F' ⊕ f)) out, for the opened
// P', G', E' and F'. The second factor is T' ⊕ t ⊕ F'·e ⊕ E'·f, with T' = G' ⊕ E'·F'.
func factorsOf(masked circuit.Plain) *openedFactors {
	words := len(masked) / factors
	opened := func(i int) circuit.Plain { return masked[i*words:][:words] }
	p, e, f := opened(wireP), opened(wireE), opened(wireF)
	t := xor(opened(wireG), and(e, f))
	return &openedFactors{public: and(p, t), coefficients: [...]circuit.Plain{
		wireT: p, wireE: and(p, f), wireF: and(p, e),
		wireP: t, wirePT: slices.Repeat(circuit.Plain{^uint64(0)}, words), wirePE: f, wirePF: e,
	}}
}

// finish adds this share of the product to rejected, but for its public term.
func (c comparison) finish(rejected []uint64, f *openedFactors) {
	for i, public := range f.coefficients {
		if public != nil {
			addIf(rejected, c.wire(i, len(rejected)), public)
		}
	}
}
