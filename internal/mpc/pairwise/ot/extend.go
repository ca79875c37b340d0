package ot

import (
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
)

// CorrectionBlocks is the length of the receiver's message for one tile of OTs:
// a column for each tree, or four bytes an OT.
const CorrectionBlocks = trees * block.ColumnBlocks

// A Receiver extends base OTs for the party that chooses the bits.
type Receiver struct {
	salt  salt
	trees [trees]block.Subspace
}

// NewReceiver grows the trees from a fresh random seed, and returns the message
// for [NewSender].
func NewReceiver(s Session, base *SeedPairs, seed block.Block) (*Receiver, []byte) {
	r, roots := new(Receiver), block.NewPRG(seed)
	defer roots.Wipe()
	var nodes leafSeeds
	var proofs [trees]leafProofs
	defer clear(nodes[:])
	defer clear(proofs[:])
	message, public := make([]block.Block, trees*treeBlocks+1), digest.Of("ot/salt", seed.Append(nil))
	message[trees*treeBlocks] = block.FromBytes(public[:])
	r.salt = salt(message[trees*treeBlocks])
	for t := range r.trees {
		r.salt.forTree(t).growTree(&nodes, &proofs[t], roots.Block(), base[t*depth:], message[t*treeBlocks:])
		r.trees[t].Init(&nodes, 0)
	}
	sum := s.hashProofs(&proofs)
	return r, append(block.Bytes(message), sum[:]...)
}

// Extend makes one tile of OTs on the given choice bits. It writes the MACs to
// macs, as columns, and the message to corrections.
//
// Position numbers the tile among all that r ever makes: two tiles at one
// position would show the XOR of their bits. Calls may run concurrently.
func (r *Receiver) Extend(macs *block.Tile, corrections []block.Block, bits *block.Column, position uint64) {
	for t := range r.trees {
		r.trees[t].Expand((*block.Column)(corrections[t*block.ColumnBlocks:]), macs, t*depth, bits, r.salt.forTree(t).stream(position))
	}
}

// Wipe erases the seeds.
func (r *Receiver) Wipe() { *r = Receiver{} }

// A Sender extends base OTs for the party that holds Δ.
type Sender struct {
	session Session
	δ       block.Block
	salt    salt
	trees   [trees]block.Subspace
	failed  bool
}

// NewSender rebuilds and checks the receiver's trees.
func NewSender(s Session, Δ block.Block, base *Seeds, message []byte) (*Sender, error) {
	if len(message) != TreesSize {
		return nil, s.fail(abort.Malformed)
	}
	sums := block.View(message)
	sender := &Sender{session: s, δ: Δ, salt: salt(sums[trees*treeBlocks])}
	var nodes leafSeeds
	var proofs [trees]leafProofs
	defer clear(nodes[:])
	defer clear(proofs[:])
	for t := range sender.trees {
		var δ uint64
		for l := range depth {
			δ |= Δ.Bit(t*depth+l) << l
		}
		sender.salt.forTree(t).regrowTree(&nodes, &proofs[t], δ, base[t*depth:], sums[t*treeBlocks:])
		sender.trees[t].Init(&nodes, δ)
	}
	if !s.hashProofs(&proofs).Equal(digest.Digest(message[TreesSize-digest.Size:])) {
		sender.Wipe()
		return nil, s.fail(CheckTree)
	}
	return sender, nil
}

// Extend writes to keys, as columns, the keys of the tile that the receiver made
// at this position. Nothing that depends on them may leave this party before
// [Sender.Verify] has passed. Calls may run concurrently. Since AES leaves the
// memory bus idle, it prefetches the tile that the caller reads next.
//
// With leaf y stored at y ⊕ δ, column j of a tree comes out as the receiver's
// plus δ_j times the sum of all leaves. The correction turns that sum into the
// choice bits.
func (s *Sender) Extend(keys *block.Tile, corrections []block.Block, position uint64, next *block.Tile) {
	var unused block.Column
	for t := range s.trees {
		block.Prefetch(next[t*depth*block.ColumnBlocks:][:depth*block.ColumnBlocks])
		s.trees[t].Expand(&unused, keys, t*depth, (*block.Column)(corrections[t*block.ColumnBlocks:]), s.salt.forTree(t).stream(position))
	}
	clear(unused[:])
}

// Wipe erases Δ and the seeds. Every later check fails.
func (s *Sender) Wipe() { *s = Sender{session: s.session, failed: true} }
