package majority

import (
	"context"

	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

// MaxProducts is the most AND gates that one check covers, counting whole words of
// 64 lanes. The check's soundness depends on it.
const MaxProducts = 1 << 32

// ProductBytes is the memory that AND gates take until they are checked.
func ProductBytes(threshold, ands int) int64 {
	return 3 * int64(subfieldDegree(threshold)) * int64(ands) / 8
}

// A record holds this party's Shamir shares of the gates that await the check. The
// words of 64 gates are cut into parts as long as a row. A part takes one row for
// each plane, and the parts fill one tile after the other.
type record struct {
	planes  int
	words   int
	x, y, z []*gf.Tile
}

// parts is the number of parts in a tile.
func (r *record) parts() int { return 64 / r.planes }

// locate returns the rows of the part that holds word at, and the column of that word.
func (r *record) locate(tiles []*gf.Tile, at int) (rows []uint64, column int) {
	size := r.planes * gf.RowWords
	start := at / gf.RowWords * size
	return tiles[start/len(gf.Tile{})][start%len(gf.Tile{}):][:size], at % gf.RowWords
}

// grow makes room for more words, and returns the place of the first.
func (r *record) grow(words int) (at int) {
	at = r.words
	if r.words += words; 64*int64(r.words) > MaxProducts {
		panic("majority: too many products for one check")
	}
	for len(r.x)*r.parts()*gf.RowWords < r.words {
		r.x, r.y, r.z = append(r.x, newTile()), append(r.y, newTile()), append(r.z, newTile())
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
	piece := newPiece(words)
	var row gf.Row
	defer clear(row[:])
	each(func(gate, offset, at, n int) {
		x, column := record.locate(record.x, at)
		y, _ := record.locate(record.y, at)
		r.primal.encode(x[column:], xs[gate], offset, n)
		r.dual.encode(y[column:], ys[gate], offset, n)
		gf.AndSum(&row, x, y)
		copy(piece[at-first:], row[column:][:n])
	})

	// AND 2.
	if err := j.reshare(ctx, piece, zs); err != nil {
		return err
	}
	each(func(gate, offset, at, n int) {
		z, column := record.locate(record.z, at)
		r.primal.encode(z[column:], zs[gate], offset, n)
	})
	return nil
}

// And returns x ∧ y, in one flight.
func (j *Job) And(ctx context.Context, x, y Bits) (Bits, error) {
	if x.Lanes != y.Lanes {
		panic("majority: operands differ in lanes")
	}
	z := j.run.NewBits(x.Lanes)
	if err := j.and(ctx, []Bits{x}, []Bits{y}, []Bits{z}); err != nil {
		z.Wipe()
		return Bits{}, err
	}
	return z, nil
}

// Eval evaluates copies of c side by side, in one flight for each layer. Each wire
// holds the lanes of one copy after those of another; if there are several, all
// numbers of lanes are multiples of 64. The inputs are only read.
func (j *Job) Eval(ctx context.Context, c *circuit.Circuit, copies int, inputs []Bits) ([]Bits, error) {
	return j.run.walk(c, copies, inputs, func(xs, ys, zs []Bits) error { return j.and(ctx, xs, ys, zs) })
}
