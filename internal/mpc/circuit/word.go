package circuit

// A Word is one number in each lane, least significant bit first.
type Word []Wire

// Constant returns x mod 2^width.
func Constant(x int64, width int) Word {
	w := make(Word, width)
	for i := range w {
		w[i] = Zero
		if x>>i&1 == 1 {
			w[i] = One
		}
	}
	return w
}

// Bit returns bit i of the unsigned number w, however large i is.
func (w Word) Bit(i int) Wire {
	if i >= len(w) {
		return Zero
	}
	return w[i]
}

// Complement returns w with every bit flipped, which is −1 − w.
func (b *Builder) Complement(w Word) Word {
	out := make(Word, len(w))
	for i, x := range w {
		out[i] = b.Not(x)
	}
	return out
}

// FullAdd returns the two bits of x + y + z, for one AND gate.
func (b *Builder) FullAdd(x, y, z Wire) (sum, carry Wire) {
	// A constant, if there is one, goes last: two constants then cost nothing.
	if x < 0 {
		x, z = z, x
	} else if y < 0 {
		y, z = z, y
	}
	return b.Xor(b.Xor(x, z), y), b.Xor(z, b.And(b.Xor(x, z), b.Xor(y, z)))
}

// Add returns (x + y + carry) mod 2^width, for one AND gate a bit but the last.
func (b *Builder) Add(x, y Word, carry Wire, width int) Word {
	sum := make(Word, width)
	for i := range sum {
		sum[i], carry = b.FullAdd(x.Bit(i), y.Bit(i), carry)
	}
	return sum
}

// AtMost returns whether the unsigned number x is at most bound, which must be
// in [0, 2^len(x)).
func (b *Builder) AtMost(x Word, bound int64) Wire {
	return b.Not(b.Add(x, Constant(^bound, len(x)), Zero, len(x)+1)[len(x)])
}
