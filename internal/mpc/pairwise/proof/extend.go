package proof

import "github.com/quorate/quorate/internal/mpc/block"

// The extension of step 2 is a bit matrix with κ columns. Its first κ rows are
// for the pads, then comes one for each bit, and then zero bits fill the last
// tile. It is SoftSpokenOT (Roy, 2022) over GF(2), with that paper's check.

func extendedRows(n int) int { return (κ + n + block.TileRows - 1) / block.TileRows * block.TileRows }

// A matrix lies tile after tile, by columns until it is transposed.
type matrix []block.Block

func (m *matrix) free() { block.Free((*[]block.Block)(m)) }

func (m matrix) tiles() int             { return len(m) / block.TileRows }
func (m matrix) tile(t int) *block.Tile { return (*block.Tile)(m[t*block.TileRows:]) }

// setColumn spreads column j over the tiles.
func (m matrix) setColumn(j int, column []block.Block) {
	for t := range m.tiles() {
		*m.tile(t).Column(j) = block.Column(column[t*block.ColumnBlocks:])
	}
}

// expand fills column j from the seed of its base OT, which it erases.
//
// The zero rows show V a block of the stream that it did not choose. So each
// column of each proof has counters of its own: with common ones, a single guess
// at a seed could be tested against all of them.
func (s *Setup) expand(column []block.Block, j int, seed *block.Block) {
	start := s.Base.Pair(s.Prover, s.Verifier)
	start.Lo += uint64(j * len(column))
	prg := block.NewPRG(*seed)
	prg.At(column, start)
	prg.Wipe()
	*seed = block.Block{}
}

// hashAndTranspose returns the check's hash of every column, and leaves m by rows.
func (m matrix) hashAndTranspose(χ challenge) (hashes [κ]block.Block) {
	sums, scratch := new(block.ColumnSums), new(block.Tile)
	for t := range m.tiles() {
		sums.Add(m.tile(t), (*block.Column)(χ[t*block.ColumnBlocks:]))
		m.tile(t).Transpose(scratch)
	}
	for j := range hashes {
		hashes[j] = sums.Sum(j)
	}
	*sums, *scratch = block.ColumnSums{}, block.Tile{}
	return hashes
}

// A challenge fixes the check's hash, Σ χ_k·b_k + Σ X^j·pad_j. It holds one
// element χ_w of GF(2^128) for each run of 128 rows, in which row j has the
// coefficient χ_w·X^j. The first, for the pads, is 1; the others are uniform. So
// two different columns have one hash with probability 2^−128 at most.
type challenge []block.Block

func newChallenge(seed block.Block, rows int) challenge {
	χ := make(challenge, rows/κ)
	block.NewPRG(seed).Blocks(χ)
	χ[0] = block.Block{Lo: 1}
	return χ
}

// hashMACs applies the hash to the main MACs, or keys, of the pads and the bits.
func (χ challenge) hashMACs(pads, bits []block.Block) block.Block {
	packed := append(make([]block.Block, 0, len(χ)), block.Pack(pads))
	for at := 0; at < len(bits); at += κ {
		packed = append(packed, block.Pack(bits[at:min(at+κ, len(bits))]))
	}
	defer clear(packed)
	return block.InnerProduct(packed, χ)
}
