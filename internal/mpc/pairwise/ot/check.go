package ot

import (
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/block"
)

// PadBits is the number of OTs at the start of each batch that mask the check's
// hash. They serve nothing else.
const PadBits = 128

// A Challenge is the linear hash of Roy's consistency check. It reads a batch's
// bits as words x_w in GF(2^128), and gives x_0 + Σ χ_w·x_w. The first word is
// the pad, whose coefficient is 1 so that no seed can strip it.
//
// The receiver must not learn the seed before the sender holds all corrections.
type Challenge struct{ stream *block.PRG }

// NewChallenge returns the hash for seed.
func NewChallenge(seed block.Block) Challenge { return Challenge{block.NewPRG(seed)} }

// Tile sets χ to the coefficients for the batch's i-th tile.
func (c Challenge) Tile(χ *block.Column, i int) { c.coefficients(χ[:], i*block.ColumnBlocks) }

func (c Challenge) coefficients(χ []block.Block, from int) {
	c.stream.At(χ, block.Block{Lo: uint64(from)})
	if from == 0 {
		χ[0] = block.Block{Lo: 1}
	}
}

// HashBits returns the hash of a batch's bits, pad first, in whole words.
func (c Challenge) HashBits(words []block.Block) block.Block {
	χ := make([]block.Block, len(words))
	c.coefficients(χ, 0)
	return block.InnerProduct(χ, words)
}

// ColumnHashes holds the hash of each of a batch's 128 columns. They are
// compared one by one, and never folded into one as in KOS.
type ColumnHashes [BaseOTs]block.Block

// Add adds the hashes of some of the batch's tiles.
func (h *ColumnHashes) Add(sums *block.ColumnSums) {
	for j := range h {
		h[j] = h[j].XOR(sums.Sum(j))
	}
}

// Proof returns the receiver's answer, from the hashes of its MAC columns.
func (s Session) Proof(macs *ColumnHashes) digest.Digest {
	return digest.Of("ot/columns", s.ID[:], block.Bytes(macs[:]))
}

// Verify checks that each column of keys differs from the receiver's by that bit
// of Δ times one vector of choice bits, whose hash is given. A receiver that
// cheats in a tree passes only by guessing its bits of Δ, so a failure erases s.
func (s *Sender) Verify(keys *ColumnHashes, hash block.Block, proof digest.Digest) error {
	var macs ColumnHashes
	defer clear(macs[:])
	block.XORConstIf(macs[:], keys[:], hash, block.Bits{s.δ.Lo, s.δ.Hi})
	if s.failed || !s.session.Proof(&macs).Equal(proof) {
		s.Wipe()
		return s.session.fail(CheckColumns)
	}
	return nil
}
