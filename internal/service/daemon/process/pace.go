package process

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
)

// Go lets garbage grow with the live heap, on the view that a collection's cost
// does. But a pool of attempts is hundreds of megabytes without a pointer, which
// the collector never reads. So here garbage grows with the part that it does read.
const (
	// slack is the garbage that any heap may make, at a growth of 100%.
	slack = 40 << 20
	// leastGrowth, in percent, bounds the sweeping of a very large heap.
	leastGrowth = 5
)

// growthFor returns by how many percent a heap may grow, if one full of pointers
// may grow by most. Of its live bytes, scanned can hold pointers.
func growthFor(most int, live, scanned uint64) int {
	percent := uint64(most) * (scanned + slack) / max(live, 1)
	return int(min(max(percent, leastGrowth), uint64(most)))
}

// A pace sets the collector's growth anew after each collection.
type pace struct {
	mu            sync.Mutex
	most, current int
}

var pacer pace

func (p *pace) set(most int) {
	p.mu.Lock()
	first := p.most == 0
	p.most = most
	p.mu.Unlock()
	p.adjust()
	if first {
		p.follow()
	}
}

// follow drops an object, whose cleanup tells of the next collection.
func (p *pace) follow() {
	runtime.AddCleanup(new(*byte), func(p *pace) {
		p.follow()
		p.adjust()
	}, p)
}

func (p *pace) adjust() {
	p.mu.Lock()
	defer p.mu.Unlock()
	heap := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/total:bytes"}}
	metrics.Read(heap)
	// A change stops the world, so a little less than is allowed will do.
	growth := growthFor(p.most, heap[0].Value.Uint64(), heap[1].Value.Uint64())
	if growth < p.current || growth > p.current*5/4 || growth == p.most && growth != p.current {
		p.current = growth
		debug.SetGCPercent(growth)
	}
}
