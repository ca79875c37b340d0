package majority

import (
	"context"
	"math/bits"

	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

// A round of the check on elements of F cuts its vectors into 2^4 parts.
const (
	cutVariables = 4
	cutParts     = 1 << cutVariables
)

// A checker holds this party's Shamir shares of the claim ⟨X, Y⟩ = Z.
type checker struct {
	*Job
	x, y   []*gf.Tile
	length int // of the stretch of each tile that is in use
	z      uint64
	pieces []uint64 // for the next round, summed while each tile is still in the cache
	spare  [3]*gf.Tile
}

// Check ends the run unless every AND since the last check gave its product. It
// opens nothing that depends on their operands.
func (j *Job) Check(ctx context.Context) error {
	if j.record.words == 0 {
		return j.run.Err()
	}
	c := &checker{Job: j, spare: [...]*gf.Tile{newTile(), newTile(), newTile()}}
	defer func() {
		freeTiles(c.x)
		freeTiles(c.y)
		freeTiles(c.spare[:])
		j.record.free()
		clear(c.pieces)
		*c = checker{}
	}()

	// Check 1.
	χ, err := j.toss(ctx, 1)
	if err != nil {
		return err
	}
	if err := c.cutBits(ctx, χ[0]); err != nil {
		return err
	}
	for c.length > 1 {
		if err := c.cutElements(ctx); err != nil {
			return err
		}
	}
	return c.openLast(ctx)
}

// cutBits is Check 2. It turns the record into a claim. A word of 64 gates counts as
// an element of F, and the words in column k of tile t weigh χ^(64t + k).
func (c *checker) cutBits(ctx context.Context, χ uint64) error {
	record, primal, dual := &c.record, c.run.primal.basis, c.run.dual.basis
	var powers gf.Row
	nextTile := []uint64{1}
	for k := range powers {
		powers[k], nextTile[0] = nextTile[0], gf.Mul(nextTile[0], χ)
	}

	// The values at the corners come from the recorded products, and the others from pieces.
	m := bits.TrailingZeros(uint(record.parts()))
	weights, pieces := powers, make([]uint64, gridSize(m))
	row, corners := c.spare[2].Row(0), c.spare[2].Row(1)[:record.parts()]
	walk := gridWalk{skipCorners: true, spareX: c.spare[0], spareY: c.spare[1], product: func(x, y []uint64) uint64 {
		gf.AndSum(row, x, y)
		return gf.Dot(row[:], weights[:])
	}}
	for t, x := range record.x {
		z := rowsOf(record.z, t, len(corners))
		walk.add(pieces, x[:], record.y[t][:], z, after(record.x, t), after(record.y, t))
		for part := range corners {
			corners[part] ^= gf.Dot(weights[:], z[part*gf.RowWords:])
		}
		if (t+1)%record.planes == 0 {
			freeTiles(record.z[t/record.planes:][:1])
		}
		gf.Combine(weights[:], weights[:], nextTile)
	}
	values, err := c.reshareGrid(ctx, pieces, isCorner)
	if err != nil {
		return err
	}
	defer clear(values)
	for point := range values {
		if isCorner(point) {
			values[point], corners = corners[0], corners[1:]
		}
	}
	r, err := c.toss(ctx, m)
	if err != nil {
		return err
	}

	// Each lane of each column gives one element of X and of Y. X takes the weight:
	// that of the tile with the parts' own, and that of the column and lane afterwards.
	α, inTile := partWeights(r), c.spare[2]
	forX, forY := gf.Row(outer(α, primal)), gf.Row(outer(α, dual))
	for lane := range 64 {
		gf.Combine(inTile.Row(lane)[:], powers[:], []uint64{1 << lane})
	}
	c.length, c.pieces = len(gf.Tile{}), make([]uint64, gridSize(cutVariables))
	c.x, c.y, record.x, record.y = record.x, record.y, nil, nil
	for t, x := range c.x {
		gf.Gather(x, c.spare[0], &forX)
		gf.MulEach(x[:], x[:], inTile[:])
		gf.Gather(c.y[t], c.spare[0], &forY)
		c.addPieces(t)
		gf.Combine(forX[:], forX[:], nextTile)
	}
	c.z = gf.Dot(values, gridWeights(r))
	return nil
}

// cutElements is Check 3. It makes the vectors 16 times shorter.
func (c *checker) cutElements(ctx context.Context) error {
	gf.Combine(c.pieces, c.pieces, []uint64{c.run.modF.lagrange})

	// The value at the first corner is what makes the corners add up to Z.
	values, err := c.reshareGrid(ctx, c.pieces, func(point int) bool { return point == 0 })
	if err != nil {
		return err
	}
	defer clear(values)
	values[0] = c.z
	for point := 1; point < len(values); point++ {
		if isCorner(point) {
			values[0] ^= values[point]
		}
	}
	r, err := c.toss(ctx, cutVariables)
	if err != nil {
		return err
	}

	α, part := partWeights(r), c.length/cutParts
	if len(c.x) == 1 {
		c.length = part
	}
	c.x, c.y, c.z = fold(c.x, part, α), fold(c.y, part, α), gf.Dot(values, gridWeights(r))
	for t := 0; t < len(c.x) && c.length > 1; t++ {
		c.addPieces(t)
	}
	return nil
}

// addPieces adds the inner products of tile t to the next round's pieces.
func (c *checker) addPieces(t int) {
	walk := gridWalk{spareX: c.spare[0], spareY: c.spare[1], product: gf.Dot}
	walk.add(c.pieces, c.x[t][:c.length], c.y[t][:c.length], after(c.x, t), after(c.y, t))
}

// after returns the tile that follows tile t, if there is one.
func after(tiles []*gf.Tile, t int) []uint64 {
	if t+1 == len(tiles) {
		return nil
	}
	return tiles[t+1][:]
}

// fold frees tiles, and returns the weighted sum of the parts of each, one after the other.
func fold(tiles []*gf.Tile, part int, α []uint64) (folded []*gf.Tile) {
	for t, tile := range tiles {
		if t%cutParts == 0 {
			folded = append(folded, newTile())
		}
		gf.Prefetch(tile[:cutParts*part])
		gf.Combine(folded[t/cutParts][t%cutParts*part:][:part], tile[:], α)
		freeTiles(tiles[t : t+1])
	}
	return folded
}

// reshareGrid erases pieces, and returns Shamir shares of the values that they add up
// to. It leaves out the points that the caller derives, where a cheater has no say.
func (c *checker) reshareGrid(ctx context.Context, pieces []uint64, derived func(point int) bool) ([]uint64, error) {
	defer clear(pieces)
	sent := pieces[:0]
	for point, piece := range pieces {
		if !derived(point) {
			sent = append(sent, piece)
		}
	}
	shares, err := c.reshareElements(ctx, sent)
	if err != nil {
		return nil, err
	}
	defer clear(shares)
	values, rest := make([]uint64, len(pieces)), shares
	for point := range values {
		if !derived(point) {
			values[point], rest = rest[0], rest[1:]
		}
	}
	return values, nil
}

// openLast masks the claim of one element, and opens it.
func (c *checker) openLast(ctx context.Context) error {
	// Check 4. Were a·b simply added to the claim, an error in it could cancel the one in Z.
	f := &c.run.modF
	random := c.RandomBits(2 * 64)
	defer random.Wipe()
	masks := toShamir(f, random.Shares)
	defer clear(masks)
	x, y, a, b := c.x[0][0], c.y[0][0], masks[0], masks[1]
	pieces := []uint64{gf.Mul(f.lagrange, gf.Mul(x, b)^gf.Mul(a, y)), gf.Mul(f.lagrange, gf.Mul(a, b))}
	defer clear(pieces)
	q, err := c.reshareElements(ctx, pieces)
	if err != nil {
		return err
	}
	defer clear(q)
	coins, err := c.toss(ctx, 1)
	if err != nil {
		return err
	}

	// Check 5.
	r := coins[0]
	last, err := c.channel.openPoints(ctx, LabelLastClaim, f, []uint64{x ^ gf.Mul(r, a), y ^ gf.Mul(r, b), c.z ^ gf.Mul(r, q[0]^gf.Mul(r, q[1]))})
	if err != nil {
		return err
	}
	if gf.Mul(last[0], last[1]) != last[2] {
		return c.channel.fail(abort.New(CheckProducts, abort.Unknown))
	}
	return nil
}
