package main

import (
	"math/bits"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

func (w width) xorWords() {
	w.begin("xor", "func(dst, a, b *uint64, n int)")
	dst, a, b := pointer("dst"), pointer("a"), pointer("b")
	loop(integer("n"), columnWords, func() {
		w.column(func(_, at int) { w.move(w.xor(a.Offset(at), w.load(b.Offset(at))), dst.Offset(at)) })
		advance(columnBytes, dst, a, b)
	})
	end()
}

// andSum keeps eight registers of the sum at a time.
func (w width) andSum() {
	w.begin("andSum", "func(dst, x, y *uint64, rows int)")
	dst := pointer("dst")
	for start := 0; start < rowBytes; start += 8 * int(w) {
		x, y, sums := pointer("x"), pointer("y"), w.zeros(8)
		loop(integer("rows"), 1, func() {
			for i, sum := range sums {
				at := start + i*int(w)
				w.add(w.and(x.Offset(at), w.load(y.Offset(at))), sum)
			}
			advance(rowBytes, x, y)
		})
		for i, sum := range sums {
			w.move(sum, dst.Offset(start+i*int(w)))
		}
	}
	end()
}

const groupBytes = 16 * columnBytes // the sums of four rows, in one column

// sumRows works on one column of the tile at a time.
func (w width) sumRows() {
	w.begin("sumRows", "func(t, table, offsets *uint64)")
	t, table := pointer("t"), pointer("table")
	loop(number(rowBytes/columnBytes), 1, func() {
		w.tabulate(clone(t), clone(table))
		w.lookUp(clone(t), table, pointer("offsets"))
		advance(columnBytes, t)
	})
	end()
}

// tabulate writes the 16 sums of each four rows, in the order of a Gray code.
func (w width) tabulate(rows, table Mem) {
	loop(number(16), 1, func() {
		w.column(func(_, at int) {
			var row [4]VecVirtual
			for i := range row {
				row[i] = w.load(rows.Offset(i*rowBytes + at))
			}
			sum := w.zeros(1)[0]
			for i := range 16 {
				if i > 0 {
					w.add(row[bits.TrailingZeros(uint(i))], sum)
				}
				w.move(sum, table.Offset((i^i>>1)*columnBytes+at))
			}
		})
		advance(4*rowBytes, rows)
		advance(groupBytes, table)
	})
}

// lookUp sets each row to the sum of one entry from each group. Of a row's 16
// offsets, the first eight are for the even groups.
func (w width) lookUp(rows, table, offsets Mem) {
	loop(number(64), 1, func() {
		sums := w.zeros(2 * columnBytes / int(w))
		for b := range 16 {
			offset := GP64()
			MOVBQZX(offsets.Offset(b), offset)
			entry := table.Idx(offset, 8).Offset((b%8*2 + b/8) * groupBytes)
			w.column(func(i, at int) { w.add(entry.Offset(at), sums[2*i+b%2]) })
		}
		w.column(func(i, at int) { w.move(w.xor(sums[2*i], sums[2*i+1]), rows.Offset(at)) })
		advance(16, offsets)
		advance(rowBytes, rows)
	})
}

func (w width) transpose() {
	w.begin("transpose", "func(t *uint64)")
	t := pointer("t")
	loop(number(rowBytes/columnBytes), 1, func() {
		w.butterflies(clone(t), 8, 1)
		w.butterflies(clone(t), 1, 8)
		advance(columnBytes, t)
	})
	end()
}

// butterflies does three of the six stages of a transposition: those among rows
// that lie 1, 2 and 4 times apart. Each eight such rows start next rows after the last.
func (w width) butterflies(rows Mem, apart, next int) {
	all := constant("stageMasks", 0x5555555555555555, 0x3333333333333333, 0x0f0f0f0f0f0f0f0f, 0x00ff00ff00ff00ff, 0x0000ffff0000ffff, 0x00000000ffffffff)
	var masks [3]VecVirtual
	for stage := range masks {
		masks[stage] = w.broadcast(all.Offset(8 * bits.TrailingZeros(uint(apart<<stage))))
	}
	loop(number(8), 1, func() {
		w.column(func(_, at int) {
			var v [8]VecVirtual
			for i := range v {
				v[i] = w.load(rows.Offset(i*apart*rowBytes + at))
			}
			for stage, mask := range masks {
				for i := range v {
					if j := i | 1<<stage; j != i {
						t := w.and(mask, w.xor(v[j], w.right(v[i], apart<<stage)))
						w.add(t, v[j])
						w.add(w.left(t, apart<<stage), v[i])
					}
				}
			}
			for i := range v {
				w.move(v[i], rows.Offset(i*apart*rowBytes+at))
			}
		})
		advance(next*rowBytes, rows)
	})
}
