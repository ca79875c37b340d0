package block

import "crypto/cipher"

const (
	// ColumnBlocks is the length of a Column.
	ColumnBlocks = 16
	// TileRows is the number of rows in a Tile.
	TileRows = 128 * ColumnBlocks
)

// A Column is one bit of each row of a Tile.
type Column = [ColumnBlocks]Block

// A Tile is a bit matrix of TileRows rows and 128 columns. It lies in memory
// either as 128 Columns, one after the other, or as one Block a row.
type Tile [TileRows]Block

// Column returns column j of a tile that lies as columns.
func (t *Tile) Column(j int) *Column { return (*Column)(t[j*ColumnBlocks:]) }

// Transpose turns t from columns into rows. It leaves t's bits in scratch too.
func (t *Tile) Transpose(scratch *Tile) {
	if transposeKernel(t, scratch) {
		return
	}
	*scratch = *t
	var lo, hi [64]uint64
	defer clear(lo[:])
	defer clear(hi[:])
	for word := range 2 * ColumnBlocks {
		for j := range 64 {
			lo[j], hi[j] = scratch.Column(j)[word/2].half(word%2), scratch.Column(64 + j)[word/2].half(word%2)
		}
		transpose64(&lo)
		transpose64(&hi)
		for i := range 64 {
			t[64*word+i] = Block{lo[i], hi[i]}
		}
	}
}

func (a Block) half(i int) uint64 {
	if i == 0 {
		return a.Lo
	}
	return a.Hi
}

// transpose64 swaps the off-diagonal quarters of ever smaller squares.
func transpose64(m *[64]uint64) {
	mask := uint64(1<<32 - 1)
	for size := 32; size > 0; size, mask = size/2, mask^mask<<(size/2) {
		for i := 0; i < 64; i = (i + size + 1) &^ size {
			t := (m[i]>>size ^ m[(i+size)&63]) & mask
			m[i] ^= t << size
			m[(i+size)&63] ^= t
		}
	}
}

// ColumnSums holds a running inner product for each of 128 columns.
type ColumnSums struct{ sums [128]product }

// Add adds the inner product of χ with each column of t.
func (s *ColumnSums) Add(t *Tile, χ *Column) { addProducts(s.sums[:], t[:], χ[:]) }

// Sum returns the sum for column j.
func (s *ColumnSums) Sum(j int) Block { return s.sums[j].reduce() }

const (
	// SubspaceBits is the number of columns that one Subspace gives.
	SubspaceBits = 4
	// SubspaceSeeds is the number of seeds that it takes.
	SubspaceSeeds = 1 << SubspaceBits
)

// A Subspace is the inner loop of SoftSpokenOT: a generator for each y in
// GF(2)^4, whose streams r_y are summed in five ways.
type Subspace struct {
	rounds  [SubspaceSeeds]schedule
	ciphers [SubspaceSeeds]cipher.Block
	masks   [SubspaceBits]Block
}

// Init sets the seeds, and the four bits δ that Expand uses.
func (s *Subspace) Init(seeds *[SubspaceSeeds]Block, δ uint64) {
	for y, seed := range seeds {
		if !expandKeyKernel(&s.rounds[y], seed) {
			s.ciphers[y] = newCipher(seed)
		}
	}
	for j := range s.masks {
		s.masks[j] = Block{^uint64(0), ^uint64(0)}.If(δ >> j)
	}
}

// Expand takes one Column r_y from each seed's [PRG] stream, at block position
// at, and sets
//
//	sum = in ⊕ Σ r_y,    column (first + j) of t = δ_j·in ⊕ Σ y_j·r_y.
//
// It is safe for concurrent use. The sum may not be in.
func (s *Subspace) Expand(sum *Column, t *Tile, first int, in *Column, at uint64) {
	columns := t[first*ColumnBlocks:][:SubspaceBits*ColumnBlocks]
	if subspaceKernel(s, sum, columns, in, at) {
		return
	}
	for j, mask := range s.masks {
		for i, x := range in {
			t.Column(first + j)[i] = x.If(mask.Lo)
		}
	}
	total, r := *in, sum[:]
	for y, c := range &s.ciphers {
		counterMode(c, r, Block{Lo: at})
		XOR(total[:], total[:], r)
		for j := range SubspaceBits {
			if column := t.Column(first + j)[:]; y>>j&1 == 1 {
				XOR(column, column, r)
			}
		}
	}
	*sum = total
}
