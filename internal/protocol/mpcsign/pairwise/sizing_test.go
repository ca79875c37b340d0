package pairwise

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// Each party derives the sizes by itself, so they change only with the version.
func TestVersionPinsSizes(t *testing.T) {
	h := digest.New("sizes")
	for _, parties := range []int{2, 3} {
		c := newCircuits(mldsa.MLDSA65, parties)
		for _, roundTrip := range []time.Duration{0, 50 * time.Millisecond} {
			for memory := int64(500 << 20); memory < 4<<30; memory += 10 << 20 {
				z := c.newSizes(roundTrip, memory, 32, 4)
				h.String(fmt.Sprint(z.Width, z.Batch, z.Attempts, z.Loads))
			}
		}
	}
	if got := h.Sum().String(); got != "2f4ff4a3f661624c6c0a5b5deacd0f82594d465cfdddb6cfb22437fc13d07f94" {
		t.Errorf("got %s", got)
	}
}

func liveBytes() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools of spare memory
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestEstimateCoversAFullPool(t *testing.T) {
	const parties, attempts = 2, 4
	p := mldsa.MLDSA65
	tr := &trial{key: mldsatest.StdCase(t, p, 0).Key, parties: parties, evaluation: engine.Layered}
	tr.config = mpcsign.Config{Attempts: attempts, Manual: true}
	tr.mustStart(t)
	before := liveBytes()
	tr.fill(t)
	// The estimate counts the MACs of U_i and σ_i, a fifth of it, which are dropped.
	held, estimate := (liveBytes()-before)/parties, Estimate(p, parties, attempts, 0)-Estimate(p, parties, 0, 0)
	if held > estimate*9/10 || held < estimate/2 {
		t.Errorf("the pool takes %d bytes, and the estimate is %d", held, estimate)
	}
}
