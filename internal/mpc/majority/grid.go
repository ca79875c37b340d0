package majority

import "github.com/quorate/quorate/internal/mpc/majority/gf"

// The check cuts a vector into 2^m parts, and reads them as the values on {0, 1}^m
// of a polynomial that is linear in each of m variables. The inner product of two
// such is quadratic in each, so it is fixed by its values on the grid {0, 1, ∞}^m.
// At ∞ a variable gives the sum of what it gives at 0 and at 1.
//
// A point's number has its coordinates as digits in base 3, with 2 for ∞. The points
// without ∞ are the corners, and come in the order of the parts.

// gridSize is 3^m.
func gridSize(m int) int {
	size := 1
	for range m {
		size *= 3
	}
	return size
}

func isCorner(point int) bool {
	for ; point > 0; point /= 3 {
		if point%3 == 2 {
			return false
		}
	}
	return true
}

// A gridWalk adds a product of two vectors to a sum for each point.
type gridWalk struct {
	product     func(x, y []uint64) uint64
	skipCorners bool
	spareX      *gf.Tile
	spareY      *gf.Tile
	next        [][]uint64
}

// add walks x and y. Meanwhile it brings next into the cache, a little at each point.
func (w *gridWalk) add(sums, x, y []uint64, next ...[]uint64) {
	w.next = next
	w.descend(sums, x, y, 0, w.skipCorners)
}

func (w *gridWalk) prefetch() {
	if len(w.next) > 0 {
		n := min(len(w.next[0]), 2*gf.RowWords)
		gf.Prefetch(w.next[0][:n])
		if w.next[0] = w.next[0][n:]; len(w.next[0]) == 0 {
			w.next = w.next[1:]
		}
	}
}

// descend fixes the first variable in three ways. The first used words of the spare tiles are taken.
func (w *gridWalk) descend(sums, x, y []uint64, used int, skip bool) {
	if len(sums) == 1 {
		if !skip {
			w.prefetch()
			sums[0] ^= w.product(x, y)
		}
		return
	}
	third, half := len(sums)/3, len(x)/2
	w.descend(sums[:third], x[:half], y[:half], used, skip)
	w.descend(sums[third:2*third], x[half:], y[half:], used, skip)
	bothX, bothY := w.spareX[used:][:half], w.spareY[used:][:half]
	gf.XOR(bothX, x, x[half:])
	gf.XOR(bothY, y, y[half:])
	w.descend(sums[2*third:], bothX, bothY, used+half, false)
}

// partWeights returns what the parts weigh in the value at r.
func partWeights(r []uint64) []uint64 {
	return tensor(r, func(r uint64) []uint64 { return []uint64{1 ^ r, r} })
}

// gridWeights returns what the grid's points weigh in the inner product at r.
func gridWeights(r []uint64) []uint64 {
	return tensor(r, func(r uint64) []uint64 { return []uint64{1 ^ r, r, gf.Mul(r, 1^r)} })
}

// tensor lists the products of one factor for each coordinate. The first varies slowest.
func tensor(r []uint64, factors func(uint64) []uint64) []uint64 {
	products := []uint64{1}
	for _, coordinate := range r {
		products = outer(products, factors(coordinate))
	}
	return products
}

// outer lists every a[i]·b[j], with j varying faster.
func outer(a, b []uint64) []uint64 {
	products := make([]uint64, len(a)*len(b))
	for i := range a {
		gf.Combine(products[i*len(b):][:len(b)], b, a[i:i+1])
	}
	return products
}
