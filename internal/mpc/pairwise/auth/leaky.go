package auth

import (
	"context"

	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/ot"
)

// This file is the leaky AND of Katz, Ranellucci, Rosulek and Wang (2018), in
// the form that Yang, Wang and Zhang (2020) give it for any number of parties.
//
// Let Δ be the sum of all keys. from random x, y and r, the parties make XOR
// shares S_i of (x·y ⊕ r)·Δ. Bit 0 of Δ is 1, so the low bits of the S_i give
// d = x·y ⊕ r, and (x, y, r ⊕ d) is a triple. It is right if S ⊕ d·Δ is zero. A
// cheater can make that test depend on an honest share of x, and so learn it at
// the risk of being caught: hence "leaky".

// The top byte of a hash's tweak. This package has 1 to 15.
const (
	tweakHalfGate = 1 + iota
	tweakBucketMAC
)

// tweak returns the tweak for hashing owner's bit under keyHolder's Δ. Lane is
// the bit's position among all that the run has extended, plus the run's salt.
func tweak(purpose uint64, owner, keyHolder int, lane uint64) block.Block {
	return block.Block{Lo: lane, Hi: purpose<<56 | index(owner)<<16 | index(keyHolder)}
}

// A leakyBatch is the leaky triples of one batch. Its extension has one tile
// with the pad and the zero test's blind, then all x, all y and all r.
type leakyBatch struct {
	*extension
	x, y, r Vec
	s       []block.Block
	d       block.Bits
	coins   *block.PRG // tossed once d is fixed
}

// lane returns the salted position in the run of lane i of the extension.
func (b *leakyBatch) lane(i int) uint64 { return b.salt + b.first*tileRows + index(i) }

// makeLeaky makes n leaky triples, in whole tiles, but for their test.
func (p *party) makeLeaky(ctx context.Context, n int) (*leakyBatch, error) {
	v := p.reserve(&p.triples.store, tileRows+3*n)
	if len(p.triples.shares) < n {
		clear(p.triples.shares)
		p.triples.shares = block.Make(n)
	}
	e, err := p.extend(ctx, v)
	if err != nil {
		return nil, err
	}
	part := func(k int) Vec { return v.Slice(tileRows+k*n, tileRows+(k+1)*n) }
	b := &leakyBatch{extension: e, x: part(0), y: part(1), r: part(2), s: p.triples.shares[:n]}

	// The half gates are computed while their tiles are in the cache, but are
	// sent only after the check: under inconsistent columns they would leak Δ.
	gates, tiles := p.newStreams(n), n/tileRows
	p.parallel(tiles+1, func(w *worker, i int) {
		if i == tiles {
			e.finishTile(w, 0)
			return
		}
		for k := range 3 {
			e.finishTile(w, 1+k*tiles+i)
		}
		b.startTile(w, i*tileRows, gates)
	})
	if err := e.check(ctx); err != nil {
		for _, s := range gates {
			s.wipe()
		}
		return nil, err
	}
	if err := p.sendStreams(ctx, StepHalfGates, gates); err != nil {
		return nil, err
	}
	if gates, err = p.receiveStreams(ctx, StepHalfGates, n); err != nil {
		return nil, err
	}
	low := block.NewBits(n)
	p.parallel(tiles, func(_ *worker, i int) {
		at := i * tileRows
		s := b.s[at : at+tileRows]
		for _, j := range p.net.peers {
			block.XORIf(s, s, gates[j].at(at), b.x.Bits[at/64:])
		}
		block.LowBits(s, low[at/64:])
	})
	p.frames.recycle(gates)
	return b, b.openD(ctx, low)
}

// startTile computes one tile of S_i, all but the peers' half gates, and this
// party's half gates. Φ_i is its share of y·Δ.
func (b *leakyBatch) startTile(w *worker, at int, gates []stream) {
	end := at + tileRows
	s := b.s[at:end]
	b.key.TimesΔ(w.Φ[:], b.y.Slice(at, end))
	b.key.TimesΔ(s, b.r.Slice(at, end))
	b.halfGates(w, s, b.x.Slice(at, end), b.lane(tileRows+at), func(j int) []block.Block { return gates[j].at(at) })
}

// halfGates starts to multiply x by the Φ that the parties share as w.Φ. It
// writes to gate(j) the message U = H(K) ⊕ H(K ⊕ Δ_i) ⊕ Φ_i, for its key K on
// peer j's bit. Once each party has also added its bits times the U that it
// receives, their s have gained shares of x·Φ.
func (p *party) halfGates(w *worker, s []block.Block, x Vec, lane uint64, gate func(peer int) []block.Block) {
	Φ, h := w.Φ[:x.N], w.scratch[:x.N]
	block.XORIf(s, s, Φ, x.Bits)
	for _, j := range p.net.peers {
		u, theirs := gate(j)[:x.N], tweak(tweakHalfGate, j, p.key.Self, lane)
		block.Hash(h, x.Key[j], block.Block{}, theirs)
		block.XOR(s, s, h)
		block.Hash(u, x.Key[j], p.key.Δ, theirs)
		block.XOR(u, u, h)
		block.XOR(u, u, Φ)
		block.Hash(h, x.MAC[j], block.Block{}, tweak(tweakHalfGate, p.key.Self, j, lane))
		block.XOR(s, s, h)
	}
}

// openD commits to the low bits of S_i and opens them. The commitments fix every
// error that a cheater can make, so the coins can be opened in the same round.
func (b *leakyBatch) openD(ctx context.Context, low block.Bits) error {
	d, coin := b.net.commit(low.Bytes()), b.net.coin()
	if err := b.net.round(ctx, StepFixPromise, d.promise, coin.promise); err != nil {
		return err
	}
	if err := b.net.round(ctx, StepFixOpen, d.opening, coin.opening); err != nil {
		return err
	}
	sum, err := d.sum()
	if err != nil {
		return err
	}
	seed, err := coin.sum()
	if err != nil {
		return err
	}
	copy(low.Blocks(), sum)
	b.d, b.coins = low, block.NewPRG(seed[0])
	return nil
}

// residue returns this party's share of V = Σ χ_k·(S_k ⊕ d_k·Δ), which is zero
// if all the triples are right.
func (b *leakyBatch) residue() block.Block {
	b.parallel(len(b.s)/tileRows, func(w *worker, i int) {
		at, χ := i*tileRows, w.scratch[:]
		b.coins.At(χ, block.Block{Lo: index(at)})
		term := block.InnerProduct(χ, b.s[at:]).XOR(block.SumIf(χ, b.d[at/64:]).Mul(b.key.Δ))
		w.sums[0] = w.sums[0].XOR(term)
	})
	return b.takeSums()[0]
}

// test checks that V is zero. More fields can travel in its last round.
//
// The papers open V. But a cheater who flips one d makes V a known multiple of
// Δ, and with Δ it could decrypt the half gates of earlier batches, whose
// triples have been used on secrets. So the parties open R·V, for a random
// shared R that serves only this: zero if V is, and otherwise random.
func (b *leakyBatch) test(ctx context.Context, more ...*field) error {
	const at = ot.PadBits
	share, w, blind := b.residue(), b.workers[0], b.v.Slice(at, at+128)
	for k := range blind.N {
		w.Φ[k] = share
	}
	s, out := make([]block.Block, blind.N), make([]block.Block, b.key.Parties*blind.N)
	defer clear(s)
	gate := func(j int) []block.Block { return out[j*blind.N:][:blind.N] }
	b.halfGates(w, s, blind, b.lane(at), gate)
	gates := b.net.private(func(j int) []byte { return block.Bytes(gate(j)) })
	if err := b.net.round(ctx, StepZeroBlind, gates); err != nil {
		return err
	}
	for _, j := range b.net.peers {
		block.XORIf(s, s, block.View(gates.from[j]), blind.Bits)
	}
	product, err := b.net.openSum(ctx, StepZeroPromise, StepZeroOpen, []block.Block{block.Pack(s)}, more...)
	if err != nil {
		return err
	}
	if product[0] != (block.Block{}) {
		return abort.Joint(CheckTriple, b.key.Self, b.key.Parties)
	}
	return nil
}
