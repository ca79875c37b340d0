package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// repeat runs body n times, moves each pointer by its stride in between, and
// puts the pointers back afterwards.
func repeat(label string, n int, strides []stride, body func()) {
	count := GP64()
	MOVQ(U32(n), count)
	loop(label, count, 1, func() {
		body()
		for _, s := range strides {
			advance(s.bytes, s.pointer)
		}
	})
	for _, s := range strides {
		SUBQ(U32(n*s.bytes), s.pointer.Base)
	}
}

type stride struct {
	pointer Mem
	bytes   int
}

// interleave does perfect shuffles of the registers' bytes, within 128-bit
// lanes. Each one rotates the index (register, byte) left by a bit.
func interleave(in []VecVirtual, times int, vec func() VecVirtual) []VecVirtual {
	half := len(in) / 2
	for range times {
		out := make([]VecVirtual, len(in))
		for i := range half {
			out[2*i], out[2*i+1] = vec(), vec()
			VPUNPCKLBW(in[half+i], in[i], out[2*i])
			VPUNPCKHBW(in[half+i], in[i], out[2*i+1])
		}
		in = out
	}
	return in
}

// transposeWide transposes a tile in place, 512 rows to a register. It first
// turns each group of eight columns into one byte of every row, with GFNI's
// 8×8 bit product, and then gathers the sixteen bytes of each row.
func transposeWide() {
	wide.begin("transpose", "func(tile, scratch *byte)")
	tile, scratch := pointer("tile"), pointer("scratch")
	identity := wide.broadcast(constant("identity", 0x8040201008040201, 0x8040201008040201))
	const slab, part = 8192, 1024 // in scratch: 512 rows, and 16 from each of its lanes

	repeat("group", 16, []stride{{tile, 8 * columnBytes}, {scratch, 64}}, func() {
		repeat("bits", 4, []stride{{tile, 64}, {scratch, slab}}, func() {
			v := make([]VecVirtual, 8)
			for i := range v {
				v[i] = wide.load(tile.Offset((7 - i) * columnBytes)) // GFNI numbers a matrix's rows from the top
			}
			for t, matrices := range interleave(v, 3, ZMM) {
				VGF2P8AFFINEQB(U8(0), matrices, identity, matrices)
				VMOVDQU64(matrices, scratch.Offset(t*part))
			}
		})
	})
	repeat("slab", 4, []stride{{tile, slab}, {scratch, slab}}, func() {
		repeat("bytes", 8, []stride{{tile, 16 * 16}, {scratch, part}}, func() {
			v := make([]VecVirtual, 16)
			for g := range v {
				v[g] = wide.load(scratch.Offset(64 * g))
			}
			v = interleave(v, 4, ZMM)
			for m := 0; m < 16; m += 4 {
				for h, pair := range []U8{0x44, 0xee} {
					a, b := lanes(pair, v[m], v[m+1]), lanes(pair, v[m+2], v[m+3])
					for l, one := range []U8{0x88, 0xdd} {
						VMOVDQU64(lanes(one, a, b), tile.Offset(16*(128*(2*h+l)+m)))
					}
				}
			}
		})
	})
	end()
}

// transposeNarrow transposes src into dst, 32 columns by 64 rows at a time. It
// gathers the same byte of each column in a register, and peels off its bits.
func transposeNarrow() {
	narrow.begin("transpose", "func(dst, src *byte)")
	dst, src := pointer("dst"), pointer("src")
	repeat("rows", columnBytes/8, []stride{{src, 8}, {dst, 64 * 16}}, func() {
		repeat("columns", 4, []stride{{src, 32 * columnBytes}, {dst, 4}}, func() {
			pair := func(c int) VecVirtual {
				lo, hi := YMM(), YMM()
				VPBROADCASTQ(src.Offset(c*columnBytes), lo)
				VPBROADCASTQ(src.Offset((c+16)*columnBytes), hi)
				VPBLENDD(U8(0xf0), hi, lo, lo)
				return lo
			}
			v := make([]VecVirtual, 8)
			for c := range v {
				v[c] = pair(c)
				VPUNPCKLBW(pair(c+8), v[c], v[c])
			}
			for b, bytes := range interleave(v, 3, YMM) {
				for bit := 7; bit >= 0; bit-- {
					word := GP32()
					VPMOVMSKB(bytes, word)
					MOVL(word, dst.Offset(16*(8*b+bit)))
					VPADDB(bytes, bytes, bytes)
				}
			}
		})
	})
	end()
}
