package ot

import (
	"slices"

	"github.com/quorate/quorate/internal/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
)

// This file is the whole extension as one batch, on base OTs that serve nothing
// else. The linear proof uses it. The receiver sends the message of [Choose],
// the sender then sends a random seed, and the receiver sends its response.

// ResponseSize is the length of a response: the hash of the bits, and the proof.
const ResponseSize = block.Size + digest.Size

// ChooseSize returns the length of the first message for n OTs.
func ChooseSize(n int) int { return TreesSize + tilesFor(n)*CorrectionBlocks*block.Size }

func tilesFor(n int) int { return (PadBits + n + block.TileRows - 1) / block.TileRows }

// Choices is a receiver that has fixed its bits, and waits for the seed.
type Choices struct {
	session Session
	n       int
	words   []block.Block // the pad, the bits, and zeros to the end of the tile
	macs    []block.Block
}

// Choose extends base on the first n of bits. The pad must be random and used
// only here.
func Choose(s Session, base *SeedPairs, pad block.Block, bits block.Bits, n int) (*Choices, []byte) {
	tiles := tilesFor(n)
	all := block.NewBits(tiles * block.TileRows)
	all[0], all[1] = pad.Lo, pad.Hi
	block.CopyBits(all, PadBits, bits, 0, n)
	c := &Choices{session: s, n: n, words: all.Blocks(), macs: block.Make(tiles * block.TileRows)}

	r, message := NewReceiver(s, base, block.Random())
	defer r.Wipe()
	corrections := make([]block.Block, tiles*CorrectionBlocks)
	for i := range tiles {
		r.Extend(tile(c.macs, i), corrections[i*CorrectionBlocks:], (*block.Column)(c.words[i*block.ColumnBlocks:]), uint64(i)) //nolint:gosec // The index is not negative.
	}
	return c, slices.Concat(message, block.Bytes(corrections))
}

// Respond returns the n MACs, which the caller then owns, and the response. It
// can be called once: a second hash under the same pad would expose the bits.
func (c *Choices) Respond(seed block.Block) (macs []block.Block, response []byte) {
	χ := NewChallenge(seed)
	hash, proof := χ.HashBits(c.words), c.session.Proof(χ.finish(c.macs))
	macs, c.macs = trim(c.macs, c.n), nil
	c.Wipe()
	return macs, append(hash.Append(nil), proof[:]...)
}

// Wipe erases c.
func (c *Choices) Wipe() {
	clear(c.words)
	clear(c.macs)
	*c = Choices{}
}

// Accept is the sender's side, given both of the receiver's messages and the
// seed that went between them. It returns the n keys, and the hash of the
// receiver's pad and bits, which [Challenge.HashRows] can tie to other MACs.
func Accept(s Session, Δ block.Block, base *Seeds, n int, message []byte, seed block.Block, response []byte) (keys []block.Block, hash block.Block, err error) {
	if len(message) != ChooseSize(n) || len(response) != ResponseSize {
		return nil, block.Block{}, s.fail(abort.Malformed)
	}
	sender, err := NewSender(s, Δ, base, message[:TreesSize])
	if err != nil {
		return nil, block.Block{}, err
	}
	defer sender.Wipe()
	keys, corrections := block.Make(tilesFor(n)*block.TileRows), block.View(message[TreesSize:])
	for i := range tilesFor(n) {
		sender.Extend(tile(keys, i), corrections[i*CorrectionBlocks:], uint64(i)) //nolint:gosec // The index is not negative.
	}
	hash = block.FromBytes(response)
	if err := sender.Verify(NewChallenge(seed).finish(keys), hash, digest.Digest(response[block.Size:])); err != nil {
		clear(keys)
		return nil, block.Block{}, err
	}
	return trim(keys, n), hash, nil
}

func tile(v []block.Block, i int) *block.Tile { return (*block.Tile)(v[i*block.TileRows:]) }

// finish hashes the columns of a whole batch, and turns them into rows.
func (c Challenge) finish(batch []block.Block) *ColumnHashes {
	sums, scratch, χ := new(block.ColumnSums), new(block.Tile), new(block.Column)
	for i := range len(batch) / block.TileRows {
		c.Tile(χ, i)
		sums.Add(tile(batch, i), χ)
		tile(batch, i).Transpose(scratch)
	}
	hashes := new(ColumnHashes)
	hashes.Add(sums)
	*sums, *scratch = block.ColumnSums{}, block.Tile{}
	return hashes
}

// trim returns the n rows after the pad, and erases the others.
func trim(rows []block.Block, n int) []block.Block {
	clear(rows[:PadBits])
	clear(rows[PadBits+n:])
	return rows[PadBits : PadBits+n]
}
