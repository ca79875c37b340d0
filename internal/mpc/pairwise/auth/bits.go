package auth

import (
	"context"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/ot"
)

// An extension is a batch of random authenticated bits in the making: one
// correlated OT for each lane and each ordered pair of parties. Its three steps
// are [party.extend], [extension.finishTile] for every tile, and
// [extension.check]. The first ot.PadBits lanes are used up by the check.
type extension struct {
	*party
	v           Vec
	first       uint64 // the position of the first tile
	corrections []stream
	challenge   ot.Challenge
}

// sendWave is how many tiles of corrections are made before they are sent, so
// that the network works while the processor does.
const sendWave = 8 * frameBlocks / ot.CorrectionBlocks

// extend draws this party's bits for v, which is whole tiles, and exchanges the
// corrections. Only then do the parties toss the challenge.
func (p *party) extend(ctx context.Context, v Vec) (*extension, error) {
	tiles := v.N / tileRows
	e := &extension{party: p, v: v, first: p.tiles}
	p.tiles += index(tiles)
	source, words := block.NewPRG(p.net.random()), v.Bits.Blocks()
	source.At(words, p.net.random()) // no two sources encrypt the same counters
	source.Wipe()

	for from := 0; from < tiles; from += sendWave {
		count := min(sendWave, tiles-from)
		out := p.newStreams(count * ot.CorrectionBlocks)
		p.parallel(count, func(_ *worker, i int) {
			bits := (*block.Column)(words[(from+i)*block.ColumnBlocks:])
			for _, j := range p.net.peers {
				p.receivers[j].Extend(tile(v.MAC[j], from+i), out[j].at(i*ot.CorrectionBlocks), bits, e.first+index(from+i))
			}
		})
		if err := p.sendStreams(ctx, StepCorrections, out); err != nil {
			return nil, err
		}
	}
	coin := p.net.coin()
	promises, err := p.net.post(ctx, StepCoinPromise, coin.promise)
	if err != nil {
		return nil, err
	}
	if e.corrections, err = p.receiveStreams(ctx, StepCorrections, tiles*ot.CorrectionBlocks); err != nil {
		return nil, err
	}
	if err := promises.collect(ctx); err != nil {
		return nil, err
	}
	if err := p.net.round(ctx, StepCoinOpen, coin.opening); err != nil {
		return nil, err
	}
	seed, err := coin.sum()
	if err != nil {
		return nil, err
	}
	e.challenge = ot.NewChallenge(seed[0])
	if e.first == 0 {
		p.salt = seed[0].Lo * tileRows
	}
	return e, nil
}

func tile(v []block.Block, i int) *block.Tile { return (*block.Tile)(v[i*tileRows:]) }

// finishTile computes tile i's keys, hashes its columns, and leaves it as rows.
func (e *extension) finishTile(w *worker, i int) {
	e.challenge.Tile(&w.χ, i)
	for _, j := range e.net.peers {
		macs, keys := tile(e.v.MAC[j], i), tile(e.v.Key[j], i)
		e.senders[j].Extend(keys, e.corrections[j].at(i*ot.CorrectionBlocks), e.first+index(i), macs)
		w.keys[j].Add(keys, &w.χ)
		keys.Transpose(&w.scratch)
		w.macs[j].Add(macs, &w.χ)
		macs.Transpose(&w.scratch)
	}
}

// check is Roy's consistency check, with every peer. All use one challenge, and
// each party broadcasts the hash of its bits, so once that broadcast is echoed
// this is also the check that a party used the same bits toward all.
func (e *extension) check(ctx context.Context) error {
	e.frames.recycle(e.corrections)
	macs, keys := make([]ot.ColumnHashes, e.key.Parties), make([]ot.ColumnHashes, e.key.Parties)
	defer clear(macs)
	defer clear(keys)
	for _, w := range e.workers {
		for _, j := range e.net.peers {
			macs[j].Add(&w.macs[j])
			keys[j].Add(&w.keys[j])
		}
		clear(w.macs)
		clear(w.keys)
	}
	hashes := e.net.broadcast(e.challenge.HashBits(e.v.Bits.Blocks()).Append(nil))
	proofs := e.net.private(func(j int) []byte {
		proof := e.session(e.key.Self, j).Proof(&macs[j])
		return proof[:]
	})
	if err := e.net.round(ctx, StepColumns, hashes, proofs); err != nil {
		return err
	}
	for _, j := range e.net.peers {
		if err := e.senders[j].Verify(&keys[j], block.FromBytes(hashes.from[j]), digest.Digest(proofs.from[j])); err != nil {
			return err
		}
	}
	return nil
}

// A bitPool holds checked random bits: lanes next to end-1 of store.
type bitPool struct {
	store     Vec
	next, end int
	expected  int
}

func (p *party) random(ctx context.Context, dst Vec) error {
	pool := &p.bits
	for done := 0; done < dst.N; {
		if pool.next == pool.end {
			if err := p.refillBits(ctx, max(pool.expected, dst.N-done)); err != nil {
				return err
			}
		}
		n := min(dst.N-done, pool.end-pool.next)
		dst.CopyLanes(done, pool.store, pool.next, n)
		done, pool.next, pool.expected = done+n, pool.next+n, pool.expected-n
	}
	return nil
}

func (p *party) refillBits(ctx context.Context, want int) error {
	v := p.reserve(&p.bits.store, bitBatch(p.key.Parties, want))
	e, err := p.extend(ctx, v)
	if err != nil {
		return err
	}
	p.parallel(v.N/tileRows, e.finishTile)
	if err := e.check(ctx); err != nil {
		return err
	}
	if err := p.net.echo(ctx); err != nil {
		return err
	}
	p.bits.next, p.bits.end = ot.PadBits, v.N
	return nil
}

// reserve returns the first n lanes of store, which it grows if it must.
func (p *party) reserve(store *Vec, n int) Vec {
	if store.N < n {
		store.Wipe()
		*store = p.key.NewVec(n)
	}
	return store.Slice(0, n)
}
