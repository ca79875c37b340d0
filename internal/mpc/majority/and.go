package majority

import (
	"context"

	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

// MaxProducts is the most AND gates that one check covers, counting whole words of
// 64 lanes. The check's soundness depends on it.
const MaxProducts = 1 << 32

// ProductBytes is the memory that AND gates take until they are checked.
func ProductBytes(threshold, ands int) int64 {
	return int64(2*subfieldDegree(threshold)+1) * int64(ands) / 8
}

// A record holds this party's Shamir shares of the gates that await the check. The
// words of 64 gates are cut into parts as long as a row, which fill one tile after
// the other. A part of x or y takes one row for each plane. A part of z takes one
// row: each word is read as an element of F, and has one share.
type record struct {
	planes  int
	words   int
	x, y, z []*gf.Tile
}

// parts is the number of parts in a tile of x or y.
func (r *record) parts() int { return 64 / r.planes }

// rowsOf returns the rows of one part, where each takes so many.
func rowsOf(tiles []*gf.Tile, part, rows int) []uint64 {
	first := part * rows
	return tiles[first/64][first%64*gf.RowWords:][:rows*gf.RowWords]
}

// grow makes room for more words, and returns the place of the first.
func (r *record) grow(words int) (at int) {
	at = r.words
	if r.words += words; 64*int64(r.words) > MaxProducts {
		panic("majority: too many products for one check")
	}
	for len(r.x)*r.parts()*gf.RowWords < r.words {
		if len(r.x)%r.planes == 0 {
			r.z = append(r.z, newTile())
		}
		r.x, r.y = append(r.x, newTile()), append(r.y, newTile())
	}
	return at
}

func (r *record) free() {
	freeTiles(r.x)
	freeTiles(r.y)
	freeTiles(r.z)
	*r = record{planes: r.planes}
}

func freeTiles(tiles []*gf.Tile) {
	for i, t := range tiles {
		if t != nil {
			freeTile(t)
			tiles[i] = nil
		}
	}
}

// and sets each z to x ∧ y, in one flight, and records all three.
func (j *Job) and(ctx context.Context, xs, ys, zs []Bits) error {
	r, record := j.run, &j.record
	words := 0
	for _, z := range zs {
		words += z.words()
	}
	first := record.grow(words)
	// each calls do for every stretch of one gate's words that lies within one part.
	each := func(do func(gate, offset, at, n int)) {
		at := first
		for gate, z := range zs {
			for offset, words := 0, z.words(); offset < words; {
				n := min(words-offset, gf.RowWords-at%gf.RowWords)
				do(gate, offset, at, n)
				offset, at = offset+n, at+n
			}
		}
	}

	// AND 1.
	piece, spare := newPiece(words), newTile()
	defer freeTile(spare)
	row, planes := spare.Row(63), spare[:record.planes*gf.RowWords]
	each(func(gate, offset, at, n int) {
		part, column := at/gf.RowWords, at%gf.RowWords
		x, y := rowsOf(record.x, part, record.planes), rowsOf(record.y, part, record.planes)
		r.primal.encode(x[column:], xs[gate], offset, n)
		r.dual.encode(y[column:], ys[gate], offset, n)
		gf.AndSum(row, x, y)
		copy(piece[at-first:], row[column:][:n])
	})

	// AND 2.
	if err := j.reshare(ctx, piece, zs); err != nil {
		return err
	}
	each(func(gate, offset, at, n int) {
		r.primal.encode(planes, zs[gate], offset, n)
		gf.Combine(row[:], planes, r.primal.basis)
		copy(rowsOf(record.z, at/gf.RowWords, 1)[at%gf.RowWords:], row[:n])
	})
	return nil
}
