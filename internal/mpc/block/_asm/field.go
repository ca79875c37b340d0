package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// products adds the inner product of b with each row of a, of n blocks, to that
// row's three Karatsuba sums, which lie 64 bytes apart.
func (w width) products() {
	w.begin("products", "func(sums, a, b *byte, n, rows int)")
	sums, a := pointer("sums"), pointer("a")
	halves := func(v VecVirtual) VecVirtual {
		t := w.vec()
		VPSHUFD(U8(0x4e), v, t)
		w.add(v, t)
		return t
	}
	loop("row", integer("rows"), 1, func() {
		b := pointer("b")
		lo, mid, hi := w.zero(), w.zero(), w.zero()
		loop("next", integer("n"), w.blocks, func() {
			x, y := w.load(a), w.load(b)
			multiply := func(which U8, x, y, sum VecVirtual) {
				t := w.vec()
				VPCLMULQDQ(which, x, y, t)
				w.add(t, sum)
			}
			multiply(0x00, x, y, lo)
			multiply(0x11, x, y, hi)
			multiply(0x00, halves(x), halves(y), mid)
			advance(w.bytes(), a, b)
		})
		if w == wide {
			all := addLanes(0x88, 0xdd, addLanes(0x44, 0xee, lo, mid), addLanes(0x44, 0xee, hi, w.zero()))
			w.move(w.xor(sums, all), sums)
		} else {
			for i, v := range []VecVirtual{lo, mid, hi} {
				w.fold(v, sums.Offset(16*i))
			}
		}
		advance(64, sums)
	})
	end()
}

// lanes returns two lanes of a and then two of b, as which selects.
func lanes(which U8, a, b VecVirtual) VecVirtual {
	v := ZMM()
	VSHUFI64X2(which, b, a, v)
	return v
}

func addLanes(first, second U8, a, b VecVirtual) VecVirtual {
	return wide.xor(lanes(first, a, b), lanes(second, a, b))
}
