package majority

import (
	"sync"

	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

// tiles holds zeroed scratch memory for all runs, so that an idle one keeps none.
var tiles = sync.Pool{New: func() any { return new(gf.Tile) }}

func newTile() *gf.Tile { return tiles.Get().(*gf.Tile) }

func freeTile(t *gf.Tile) {
	clear(t[:])
	tiles.Put(t)
}

// A transposition turns numbers into planes. Lane j of word k of the planes is word k
// of row j before it. Each such word has room for two numbers, which Planes uses.
const tileLanes = len(gf.Tile{})

// Planes is [circuit.Planes], for long vectors.
func Planes(values []uint32, width int) []circuit.Plain {
	planes := make([]circuit.Plain, width)
	for bit, plane := range vectors[uint64](width, block.Words(len(values))) {
		planes[bit] = plane
	}
	t := newTile()
	defer freeTile(t)
	var short [2][64]uint32
	defer clear(short[:])
	// word returns the 64 values from at on, with zeros past the last.
	word := func(at int, padded *[64]uint32) *[64]uint32 {
		if at+64 <= len(values) {
			return (*[64]uint32)(values[at:])
		}
		*padded = [64]uint32{}
		copy(padded[:], values[min(at, len(values)):])
		return padded
	}
	for at := 0; at < len(values); at += 2 * tileLanes {
		for k := range min(gf.RowWords, block.Words(len(values)-at)) {
			low, high := word(at+64*k, &short[0]), word(at+64*k+tileLanes, &short[1])
			for j := range low {
				t[j*gf.RowWords+k&63] = uint64(low[j]) | uint64(high[j])<<32
			}
		}
		gf.Transpose(t)
		for bit, plane := range planes {
			n := copy(plane[at/64:], t.Row(bit)[:])
			copy(plane[at/64+n:], t.Row(32 + bit)[:])
		}
	}
	return planes
}

// Values is [circuit.Values], for long vectors.
func Values(planes []circuit.Plain, lanes int) []uint32 {
	values := make([]uint32, 64*block.Words(lanes))
	t := newTile()
	defer freeTile(t)
	for at := 0; at < lanes; at += tileLanes {
		clear(t[len(planes)*gf.RowWords : 32*gf.RowWords])
		for bit, plane := range planes {
			copy(t.Row(bit)[:], plane[at/64:])
		}
		gf.Transpose(t)
		for k := range min(gf.RowWords, (len(values)-at)/64) {
			word := (*[64]uint32)(values[at+64*k:])
			for j := range word {
				word[j] = uint32(t[j*gf.RowWords+k&63])
			}
		}
	}
	return values[:lanes]
}
