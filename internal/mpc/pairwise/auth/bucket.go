package auth

import (
	"context"

	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
)

// Bucketing (Wang, Ranellucci and Katz, 2017) removes the leak. For leaky
// triples (x_i, y_i, z_i) the parties open e_i = y_0 ⊕ y_i, and take
//
//	a = Σ x_i,    b = y_0,    c = Σ (z_i ⊕ e_i·x_i).
//
// Then a is secret if any one x_i is. See [bucketSize] for the odds.

// A triplePool holds a checked batch, and combines its buckets as they are taken,
// straight into the caller's vectors.
type triplePool struct {
	store  Vec           // the extension
	shares []block.Block // the leaky AND's S_i

	x, y, r  Vec
	n        int          // triples in the batch, and the length of a row
	shifts   []int        // by row: bucket k has the row's lane (k + shift) mod n
	e        []block.Bits // by row, from row 1 on
	d        block.Bits   // the sum over each bucket
	next     int          // a multiple of 64
	made     int
	expected int
}

func (t *triplePool) wipe() {
	t.store.Wipe()
	clear(t.shares)
}

// window returns the lanes of v's row that belong to n buckets from at on. They
// are in scratch if they wrap around the row's end.
func (t *triplePool) window(v Vec, row, at, n int, scratch Vec) Vec {
	start, from := row*t.n, (at+t.shifts[row])%t.n
	w := scratch.Slice(0, n)
	if before := t.n - from; before < n {
		w.CopyLanes(0, v, start+from, before)
		w.CopyLanes(before, v, start, n-before)
		return w
	}
	block.CopyBits(w.Bits, 0, v.Bits, start+from, n)
	for j := range v.MAC {
		if v.MAC[j] != nil {
			w.MAC[j], w.Key[j] = v.MAC[j][start+from:][:n], v.Key[j][start+from:][:n]
		}
	}
	return w
}

// rowBits returns a row of bits in the order of the buckets.
func (t *triplePool) rowBits(bits block.Bits, row int) block.Bits {
	out, start, shift := block.NewBits(t.n), row*t.n, t.shifts[row]
	block.CopyBits(out, 0, bits, start+shift, t.n-shift)
	block.CopyBits(out, t.n-shift, bits, start, shift)
	return out
}

func (p *party) refillTriples(ctx context.Context, want int) error {
	t := &p.triples
	n := tripleBatch(p.key.Parties, want, t.made)
	rows := bucketSize(n)
	b, err := p.makeLeaky(ctx, rows*n)
	if err != nil {
		return err
	}
	t.x, t.y, t.r, t.n, t.next, t.made = b.x, b.y, b.r, n, n, min(t.made+n, largeTriples)
	t.shifts, t.e = make([]int, rows), make([]block.Bits, rows)
	coins := make([]block.Block, rows)
	b.coins.At(coins, block.Block{Hi: 1})
	t.d = t.rowBits(b.d, 0)
	e := block.NewBits((rows - 1) * n)
	for row := 1; row < rows; row++ {
		t.shifts[row] = int(coins[row].Lo % index(n))
		t.d.XOR(t.d, t.rowBits(b.d, row))
		y := t.rowBits(b.y.Bits, row)
		t.e[row] = e[(row-1)*n/64:][:n/64]
		t.e[row].XOR(b.y.Bits, y)
		clear(y)
	}

	// The e_i are opened in the last round of the triples' test.
	macs := b.hashDifferences(nil)
	shares := p.net.broadcast(e.Bytes())
	proofs := p.net.private(func(j int) []byte { return macs[j].Append(nil) })
	if err := b.test(ctx, shares, proofs); err != nil {
		return err
	}
	claimed := make([]block.Bits, p.key.Parties)
	for _, j := range p.net.peers {
		claimed[j] = make(block.Bits, len(e))
		copy(claimed[j].Bytes(), shares.from[j])
		e.XOR(e, claimed[j])
	}
	keys := b.hashDifferences(claimed)
	for _, j := range p.net.peers {
		if !keys[j].Equal(block.FromBytes(proofs.from[j])) {
			return abort.New(CheckBucketMAC, j)
		}
	}
	if err := p.net.echo(ctx); err != nil {
		return err
	}
	t.next = 0
	return nil
}

// hashDifferences returns, for each peer, a hash of the MACs on all shares of
// the e_i. Without claimed they are this party's own MACs. With it they are the
// ones that each peer must have if its shares are as claimed.
func (b *leakyBatch) hashDifferences(claimed []block.Bits) []block.Block {
	t, self := &b.triples, b.key.Self
	b.parallel(t.n/tileRows, func(w *worker, i int) {
		at, macs := i*tileRows, w.scratch[:]
		for row := 1; row < len(t.shifts); row++ {
			y, k := t.window(t.y, row, at, tileRows, w.wrapped[0]), (row-1)*t.n+at
			for _, j := range b.net.peers {
				owner, keyHolder := self, j
				if claimed == nil {
					block.XOR(macs, t.y.MAC[j][at:], y.MAC[j])
				} else {
					owner, keyHolder = j, self
					block.XOR(macs, t.y.Key[j][at:], y.Key[j])
					block.XORConstIf(macs, macs, b.key.Δ, claimed[j][k/64:])
				}
				w.sums[j] = w.sums[j].XOR(block.HashSum(macs, tweak(tweakBucketMAC, owner, keyHolder, b.lane(k))))
			}
		}
	})
	return b.takeSums()
}

func (p *party) takeTriples(ctx context.Context, a, b, c Vec) error {
	t := &p.triples
	for done := 0; done < a.N; {
		if t.next == t.n {
			if err := p.refillTriples(ctx, max(t.expected, a.N-done)); err != nil {
				return err
			}
		}
		n := min(a.N-done, t.n-t.next)
		p.parallel((n+combineLanes-1)/combineLanes, func(w *worker, i int) {
			for at, end := i*combineLanes, min(n, (i+1)*combineLanes); at < end; at += tileRows {
				from, to := done+at, done+min(end, at+tileRows)
				p.combine(w, t.next+at, a.Slice(from, to), b.Slice(from, to), c.Slice(from, to))
			}
		})
		// Dropping the rest of a word keeps every offset a multiple of 64.
		done, t.next, t.expected = done+n, t.next+64*block.Words(n), t.expected-n
	}
	return nil
}

// combineLanes is the least work that is worth another core.
const combineLanes = 8 * tileRows

// combine computes at most a tile of triples, from bucket at on.
func (p *party) combine(w *worker, at int, a, b, c Vec) {
	t := &p.triples
	sumX, sumZ := t.x.Slice(at, at+a.N), t.r.Slice(at, at+a.N)
	for row := 1; row < len(t.shifts); row++ {
		x := t.window(t.x, row, at, a.N, w.wrapped[0])
		a.XOR(sumX, x)
		c.XORIf(sumZ, x, t.e[row][at/64:])
		c.XOR(c, t.window(t.r, row, at, a.N, w.wrapped[1]))
		sumX, sumZ = a, c
	}
	p.key.AddPublic(c, 0, t.d[at/64:])
	b.Set(t.y.Slice(at, at+a.N))
}
