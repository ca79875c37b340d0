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

// Planes is [circuit.Planes], for long vectors.
func Planes(values []uint32, width int) []circuit.Plain {
	planes := make([]circuit.Plain, width)
	for bit, plane := range vectors[uint64](width, block.Words(len(values))) {
		planes[bit] = plane
	}
	t := newTile()
	defer freeTile(t)
	for at := 0; at < len(values); at += len(t) {
		part := values[at:min(at+len(t), len(values))]
		if len(part) < len(t) {
			clear(t[:])
		}
		for i, v := range part {
			t[placeOf(i)] = uint64(v)
		}
		gf.Transpose(t)
		for bit, plane := range planes {
			copy(plane[at/64:], t.Row(bit)[:])
		}
	}
	return planes
}

// Values is [circuit.Values], for long vectors.
func Values(planes []circuit.Plain, lanes int) []uint32 {
	values := make([]uint32, lanes)
	t := newTile()
	defer freeTile(t)
	for at := 0; at < lanes; at += len(t) {
		clear(t[:32*gf.RowWords])
		for bit, plane := range planes {
			copy(t.Row(bit)[:], plane[at/64:])
		}
		gf.Transpose(t)
		part := values[at:min(at+len(t), lanes)]
		for i := range part {
			part[i] = uint32(t[placeOf(i)])
		}
	}
	return values
}

// placeOf is the word of a tile that a transposition spreads over one lane of its rows.
func placeOf(lane int) int { return lane&63<<6 | lane>>6&63 }
