package auth

import "github.com/quorate/quorate/internal/mpc/block"

// A Key is one party's global MAC key Δ for a run, with its place in the run.
//
// Bit 0 of Δ is 1 for party 0 and 0 for every other party, so bit 0 of the sum
// of all keys is 1. The other 127 bits are secret and uniform. Triples come out
// only if that sum is right.
type Key struct {
	Self, Parties int
	Δ             block.Block
}

// NewKey makes party self's key from a random block.
func NewKey(self, parties int, random block.Block) Key {
	random.Lo &^= 1
	if self == 0 {
		random.Lo |= 1
	}
	return Key{Self: self, Parties: parties, Δ: random}
}

// A Vec is one party's view of N authenticated shared bits, called lanes. The
// value of a lane is the XOR of all parties' Bits. For parties i and j,
//
//	i's MAC[j][lane] = j's Key[i][lane] ⊕ (i's bit)·Δ_j.
//
// Like a slice, a Vec refers to its storage. The methods that compute write to
// their receiver, which sets the length and may be one of the operands. Bits
// beyond N in the last word mean nothing, and they may overwrite them.
type Vec struct {
	N    int
	Bits block.Bits
	MAC  [][]block.Block // by peer; nil at this party's own index
	Key  [][]block.Block // likewise
}

// NewVec returns a sharing of n zeros.
func (k Key) NewVec(n int) Vec {
	v := newView(n, block.NewBits(n), k.Parties)
	for j := range k.Parties {
		if j != k.Self {
			v.MAC[j], v.Key[j] = block.Make(n), block.Make(n)
		}
	}
	return v
}

func newView(n int, bits block.Bits, parties int) Vec {
	rows := make([][]block.Block, 2*parties)
	return Vec{N: n, Bits: bits, MAC: rows[:parties:parties], Key: rows[parties:]}
}

// VecBytes returns the memory that a Vec of n lanes takes at one party.
func VecBytes(parties, n int) int64 {
	return int64(n)*int64(parties-1)*2*block.Size + int64(block.Words(n))*8
}

// Slice returns lanes from to to-1 of v, in the same storage. The start must be
// a multiple of 64. Unless the end is one too, writing to the slice spoils the
// lanes of v up to the next multiple; [Vec.CopyLanes] has neither limit.
func (v Vec) Slice(from, to int) Vec {
	if from%64 != 0 {
		panic("auth: slice does not start at a multiple of 64 lanes")
	}
	s := newView(to-from, v.Bits[from/64:block.Words(to)], len(v.MAC))
	for j := range v.MAC {
		if v.MAC[j] != nil {
			s.MAC[j], s.Key[j] = v.MAC[j][from:to], v.Key[j][from:to]
		}
	}
	return s
}

// CopyLanes copies n lanes of src, starting at from, into v, starting at to.
// The two ranges may not overlap.
func (v Vec) CopyLanes(to int, src Vec, from, n int) {
	block.CopyBits(v.Bits, to, src.Bits, from, n)
	for j := range v.MAC {
		if v.MAC[j] != nil {
			copy(v.MAC[j][to:to+n], src.MAC[j][from:from+n])
			copy(v.Key[j][to:to+n], src.Key[j][from:from+n])
		}
	}
}

// Set sets v to a.
func (v Vec) Set(a Vec) {
	copy(v.Bits, a.Bits[:len(v.Bits)])
	for j := range v.MAC {
		copy(v.MAC[j], a.MAC[j][:len(v.MAC[j])])
		copy(v.Key[j], a.Key[j][:len(v.Key[j])])
	}
}

// Wipe erases v, which leaves a sharing of zeros if all parties do it.
func (v Vec) Wipe() {
	clear(v.Bits)
	for j := range v.MAC {
		clear(v.MAC[j])
		clear(v.Key[j])
	}
}

// Free erases v, which is from [Key.NewVec], and gives its memory to later ones.
// Every copy of v loses its MACs and keys, so a second call does nothing. No
// [Vec.Slice] of it may be used again.
func (v Vec) Free() {
	clear(v.Bits)
	v.FreeMACs()
}

// FreeMACs is Free, but keeps the bits.
func (v Vec) FreeMACs() {
	for j := range v.MAC {
		block.Free(&v.MAC[j])
		block.Free(&v.Key[j])
	}
}

// XOR sets v to a ⊕ b.
func (v Vec) XOR(a, b Vec) {
	v.Bits.XOR(a.Bits, b.Bits)
	for j := range v.MAC {
		block.XOR(v.MAC[j], a.MAC[j], b.MAC[j])
		block.XOR(v.Key[j], a.Key[j], b.Key[j])
	}
}

// XORIf sets v to a ⊕ public·b.
func (v Vec) XORIf(a, b Vec, public block.Bits) {
	for i := range v.Bits {
		v.Bits[i] = a.Bits[i] ^ b.Bits[i]&public[i]
	}
	for j := range v.MAC {
		block.XORIf(v.MAC[j], a.MAC[j], b.MAC[j], public)
		block.XORIf(v.Key[j], a.Key[j], b.Key[j], public)
	}
}

// AddPublic adds public bits to the value of v, through owner's share.
func (k Key) AddPublic(v Vec, owner int, public block.Bits) {
	if k.Self == owner {
		v.Bits.XOR(v.Bits, public)
		return
	}
	block.XORConstIf(v.Key[owner], v.Key[owner], k.Δ, public)
}

// Not inverts every lane of v, through party 0's share.
func (k Key) Not(v Vec) {
	if k.Self != 0 {
		block.XORConst(v.Key[0], v.Key[0], k.Δ)
		return
	}
	for i := range v.Bits {
		v.Bits[i] = ^v.Bits[i]
	}
}

// Part sets v to a sharing of owner's share of a, in which every other share is
// zero. The parts of a random Vec are independent, so one such Vec gives every
// party random authenticated bits that it alone knows.
func (k Key) Part(v, a Vec, owner int) {
	if k.Self == owner {
		copy(v.Bits, a.Bits[:len(v.Bits)])
	} else {
		clear(v.Bits)
	}
	for j := range v.MAC {
		if k.Self == owner {
			copy(v.MAC[j], a.MAC[j][:len(v.MAC[j])])
		} else {
			clear(v.MAC[j])
		}
		if j == owner {
			copy(v.Key[j], a.Key[j][:len(v.Key[j])])
		} else {
			clear(v.Key[j])
		}
	}
}

// TimesΔ sets dst to this party's XOR share of (value of v)·(⊕ Δ_i), lane by
// lane. It may not be part of v.
func (k Key) TimesΔ(dst []block.Block, v Vec) {
	first := (k.Self + 1) % k.Parties
	block.XORConstIf(dst, v.MAC[first], k.Δ, v.Bits)
	for j := range v.MAC {
		if j == k.Self {
			continue
		}
		if j != first {
			block.XOR(dst, dst, v.MAC[j])
		}
		block.XOR(dst, dst, v.Key[j])
	}
}
