package daemon

import (
	"context"
	"runtime"
	"runtime/metrics"
	"time"

	"github.com/quorate/quorate/internal/base/memlimit"
	"github.com/quorate/quorate/internal/transport"
)

// unbudgeted is what a daemon of many keys lets ceremonies and calls add to its limit.
const unbudgeted = 512 << 20

// lastCeiling is the heap beyond which the process is about to be killed.
func lastCeiling() int64 { return memlimit.Bytes() / 5 * 4 }

// shed keeps a caller from filling the memory with messages that nobody has asked for.
// Above the ceiling it drops the largest backlog, if that is large enough to be the cause.
func shed(ctx context.Context, ceiling func() int64, view func() view) {
	for {
		// No network fills the room that is left faster than two bytes a nanosecond.
		select {
		case <-time.After(min(max(time.Duration(ceiling()-heapBytes())/2, 5*time.Millisecond), time.Second)):
		case <-ctx.Done():
			return
		}
		limit := ceiling()
		if heapBytes() <= limit {
			continue
		}
		if largest := view().largestBacklog(); largest.Bytes >= limit/8 {
			if runtime.GC(); heapBytes() > limit { // it may have been garbage
				largest.Drop()
			}
		}
	}
}

func (v view) largestBacklog() (largest transport.Backlog) {
	for _, n := range v.nodes {
		if n == nil {
			continue
		}
		if b := n.Server().LargestBacklog(); b.Bytes > largest.Bytes {
			largest = b
		}
	}
	return largest
}

func heapBytes() int64 {
	heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(heap)
	return int64(heap[0].Value.Uint64())
}
