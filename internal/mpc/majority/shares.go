package majority

import (
	"slices"

	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

// In each kind of shared vector, Shares[k] is the share of set k of [Run.Held]. A
// linear map is applied share by share, so callers do that themselves.
type (
	// Bits are shared in GF(2), and laid out as a [circuit.Plain]. The lanes past
	// the last hold junk, which is never opened.
	Bits struct {
		Lanes  int
		Shares [][]uint64
	}
	// A ModQ is shared modulo Q. Its shares are below Q.
	ModQ struct{ Shares [][]uint32 }
	// A Mod2k is shared modulo 2^K, for K up to 32. The higher bits hold junk, which
	// is never opened.
	Mod2k struct {
		K      int
		Shares [][]uint32
	}
)

// qBits is the width of a number below Q.
const qBits = 23

// vectors returns count zero vectors of n elements.
func vectors[E uint32 | uint64](count, n int) [][]E {
	all, vs := make([]E, count*n), make([][]E, count)
	for i := range vs {
		vs[i] = all[i*n:][:n:n]
	}
	return vs
}

func sliceEach[E uint32 | uint64](shares [][]E, offset, n int) [][]E {
	out := make([][]E, len(shares))
	for k, share := range shares {
		out[k] = share[offset : offset+n : offset+n]
	}
	return out
}

func wipeEach[E uint32 | uint64](shares [][]E) {
	for _, share := range shares {
		clear(share)
	}
}

// NewBits returns shared zeros.
func (r *Run) NewBits(lanes int) Bits {
	return Bits{lanes, vectors[uint64](len(r.held), block.Words(lanes))}
}

// NewModQ returns n shared zeros.
func (r *Run) NewModQ(n int) ModQ { return ModQ{vectors[uint32](len(r.held), n)} }

// NewMod2k returns n shared zeros.
func (r *Run) NewMod2k(k, n int) Mod2k { return Mod2k{k, vectors[uint32](len(r.held), n)} }

func (x Bits) words() int { return block.Words(x.Lanes) }

// Slice returns a view of some lanes. The offset is a multiple of 64.
func (x Bits) Slice(offset, lanes int) Bits {
	if offset%64 != 0 || offset+lanes > x.Lanes {
		panic("majority: a slice of bits starts inside a word, or is too long")
	}
	return Bits{lanes, sliceEach(x.Shares, offset/64, block.Words(lanes))}
}

// Slice returns a view of n values.
func (x ModQ) Slice(offset, n int) ModQ { return ModQ{sliceEach(x.Shares, offset, n)} }

// Slice returns a view of n values.
func (x Mod2k) Slice(offset, n int) Mod2k { return Mod2k{x.K, sliceEach(x.Shares, offset, n)} }

// Wipe erases the shares.
func (x Bits) Wipe() { wipeEach(x.Shares) }

// Wipe erases the shares.
func (x ModQ) Wipe() { wipeEach(x.Shares) }

// Wipe erases the shares.
func (x Mod2k) Wipe() { wipeEach(x.Shares) }

func (r *Run) clone(x Bits) Bits {
	out := r.NewBits(x.Lanes)
	for k, share := range x.Shares {
		copy(out.Shares[k], share)
	}
	return out
}

// AddPublicBits adds p to x.
func (r *Run) AddPublicBits(x Bits, p circuit.Plain) {
	if r.HoldsFirst() {
		gf.XOR(x.Shares[0], x.Shares[0], p)
	}
}

// AddPublicModQ adds p to x.
func (r *Run) AddPublicModQ(x ModQ, p []uint32) {
	if r.HoldsFirst() {
		for i, share := range x.Shares[0] {
			x.Shares[0][i] = (share + p[i]) % Q
		}
	}
}

// AddPublicMod2k adds p to x.
func (r *Run) AddPublicMod2k(x Mod2k, p []uint32) {
	if r.HoldsFirst() {
		for i := range x.Shares[0] {
			x.Shares[0][i] += p[i]
		}
	}
}

// OperandsModQ returns the shares of x as inputs to a circuit: for each set in turn
// 23 wires, the lowest bit first. They share memory, so they are only to be read or wiped.
func (r *Run) OperandsModQ(x ModQ) []Bits { return r.operands(x.Shares, qBits) }

// OperandsMod2k is OperandsModQ with K wires for each set.
func (r *Run) OperandsMod2k(x Mod2k) []Bits { return r.operands(x.Shares, x.K) }

// operands shares each set's number by giving that set its bits, and the others zero.
func (r *Run) operands(shares [][]uint32, width int) []Bits {
	lanes := len(shares[0])
	zero := []uint64(circuit.NewPlain(lanes))
	wires := make([]Bits, len(r.sets)*width)
	for i := range wires {
		wires[i] = Bits{lanes, slices.Repeat([][]uint64{zero}, len(r.held))}
	}
	for k, set := range r.held {
		first := slices.Index(r.sets, set) * width
		for bit, plane := range Planes(shares[k], width) {
			wires[first+bit].Shares[k] = plane
		}
	}
	return wires
}
