package auth

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/quorate/quorate/internal/mpc/block"
)

const tileRows = block.TileRows

// A worker is one core's scratch space, and its part of a pass's sums.
type worker struct {
	Φ, scratch block.Tile
	χ          block.Column
	macs, keys []block.ColumnSums // by peer
	sums       []block.Block      // by party
	wrapped    [2]Vec             // for windows of a row of leaky triples
}

func (p *party) newWorker() *worker {
	n := p.key.Parties
	return &worker{
		macs: make([]block.ColumnSums, n), keys: make([]block.ColumnSums, n), sums: make([]block.Block, n),
		wrapped: [2]Vec{p.key.NewVec(tileRows), p.key.NewVec(tileRows)},
	}
}

func (w *worker) wipe() {
	clear(w.macs)
	clear(w.keys)
	clear(w.sums)
	for _, v := range w.wrapped {
		v.Wipe()
	}
	*w = worker{}
}

// parallel calls work for each i below n, on every core.
func (p *party) parallel(n int, work func(w *worker, i int)) {
	count := min(n, runtime.GOMAXPROCS(0), maxWorkers)
	for len(p.workers) < count {
		p.workers = append(p.workers, p.newWorker())
	}
	var next atomic.Int64
	var wg sync.WaitGroup
	drain := func(w *worker) {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			work(w, i)
		}
	}
	for _, w := range p.workers[1:count] {
		wg.Go(func() { drain(w) })
	}
	drain(p.workers[0])
	wg.Wait()
}

// takeSums adds up the workers' sums, and clears them for the next pass.
func (p *party) takeSums() []block.Block {
	total := make([]block.Block, p.key.Parties)
	for _, w := range p.workers {
		block.XOR(total, total, w.sums)
		clear(w.sums)
	}
	return total
}
