package majority

import (
	"context"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

// newPiece returns zero words, with room after them as in payloadOf.
func newPiece(words int) []uint64 { return make([]uint64, words+1)[:words] }

// reshare shares the sum of all parties' pieces, and writes it to outs, one after
// the other. It takes over piece, which comes from newPiece.
//
// A cheater can add an error of its choice. It can also leave honest parties with
// different shares, until the next toss finds that out.
func (j *Job) reshare(ctx context.Context, piece []uint64, outs []Bits) error {
	r, c := j.run, j.channel
	c.flights++

	// Reshare 1. The pairs' streams hide the piece from its home, and cancel in the sum.
	for _, s := range j.pairs {
		s.Add(piece)
	}
	// Reshare 2. A set that is no home takes a random share. Without these, T − 1
	// parties that are in every home would see the sum.
	for k, set := range r.held {
		if _, ok := r.owner(set); ok {
			continue
		}
		rest := piece
		for _, out := range outs {
			share := out.Shares[k]
			clear(share)
			j.sets[k].Add(share)
			if set.lowest() == r.self {
				gf.XOR(rest[:len(share)], rest, share)
			}
			rest = rest[len(share):]
		}
	}

	// Reshare 3. The masked piece is the share of its home.
	size := 8 * len(piece)
	own := gf.Bytes(piece[:len(piece)+1])[:size]
	for k, set := range r.held {
		if set == r.home(r.self) {
			scatter(outs, k, own)
		}
	}
	for i := r.t - 1; i > 0; i-- {
		payload := own
		if i > 1 {
			payload = payloadOf(own)
		}
		if err := c.send(ctx, (r.self+i)%r.n, KindPiece, payload); err != nil {
			return err
		}
	}
	for k, set := range r.held {
		if owner, ok := r.owner(set); ok && owner != r.self {
			theirs, err := c.receive(ctx, owner, KindPiece, size)
			if err != nil {
				return err
			}
			if h := j.heard[owner]; h != nil {
				h.Write(theirs)
			}
			scatter(outs, k, theirs)
			clear(theirs)
		}
	}
	return nil
}

// scatter fills share k of each of outs from data.
func scatter(outs []Bits, k int, data []byte) {
	for _, out := range outs {
		data = data[copy(gf.Bytes(out.Shares[k]), data):]
	}
}

// reshareElements is reshare for elements of F. It returns this party's Shamir shares.
func (j *Job) reshareElements(ctx context.Context, elements []uint64) ([]uint64, error) {
	piece, sums := newPiece(len(elements)), j.run.NewBits(64*len(elements))
	defer sums.Wipe()
	copy(piece, elements)
	if err := j.reshare(ctx, piece, []Bits{sums}); err != nil {
		return nil, err
	}
	return toShamir(&j.run.modF, sums.Shares), nil
}

// toss returns random elements of F, which nobody knew while any piece so far could be chosen.
func (j *Job) toss(ctx context.Context, count int) ([]uint64, error) {
	r, c := j.run, j.channel

	// Toss 1. This is needed even when no piece went to two parties: a cheater could
	// learn the coins from one honest party, and then send its piece to another.
	err := c.confirm(ctx, KindHolding, CheckPieces, func(peer int) digest.Digest {
		var both []digest.Digest
		for third, h := range j.heard {
			if h != nil && third != peer && r.home(third).Has(peer) {
				both = append(both, digest.Digest(h.Sum(nil)))
			}
		}
		return c.hash("holding", both)
	})
	if err != nil {
		return nil, err
	}

	// Toss 2.
	return c.openWords(ctx, LabelCoin, 64*count, j.RandomBits(64*count).Shares)
}
