package majority

import (
	"cmp"
	"time"

	"github.com/quorate/quorate/internal/key/mldsa"
	mpc "github.com/quorate/quorate/internal/mpc/majority"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// maxWidth is the most attempts that are answered side by side. With so many, two
// requests in three need no second batch.
const maxWidth = 5

// batchSizes are by threshold. A Prepare has as many flights for one attempt as for
// a hundred, so it makes at least a few; the largest bounds the memory.
//
// At T = 2 an attempt takes about as much CPU as the messages of one Respond, so
// two are answered at once even on a local network.
var batchSizes = [...]struct{ least, largest, localWidth int }{2: {8, 128, 2}, 3: {4, 48, 1}, 4: {2, 20, 1}}

// attemptBytes is what one attempt takes in a pool.
func (c *circuits) attemptBytes() int64 {
	held := setCount(c.threshold) * c.threshold / Parties(c.threshold)
	bits := 32*c.yLanes + (16+comparisonWires(c.κ))*c.keyLanes + c.W1Bits()*c.wLanes + matrixLanes
	return int64(held * bits / 8)
}

// workingBytes is what it takes, for a while, to load the key or prepare a batch.
func (c *circuits) workingBytes(batch int) int64 {
	// Prepare holds what an attempt keeps about three times, as operands and wires.
	return mpc.ProductBytes(c.threshold, max(c.gates.Load, batch*c.gates.Prepare)) + int64(batch)*3*c.attemptBytes()
}

// Estimate returns the most memory that one party takes with a pool of up to that
// many attempts, at a supported threshold. An idle run holds only its small pool.
func Estimate(p *mldsa.Params, threshold, attempts int) int64 {
	c, largest := circuitsFor(p, threshold), batchSizes[threshold].largest
	attempts = min(attempts, 2*largest)
	batch := max(1, attempts/2)
	return c.workingBytes(batch) + int64(attempts+batch+maxWidth)*c.attemptBytes()
}

// CheckMemory returns a [*mpcsign.MemoryError] unless a party can sign within budget
// bytes, at a supported threshold. A budget of 0 is mpcsign.DefaultMemory.
func CheckMemory(p *mldsa.Params, threshold int, budget int64) error {
	budget = cmp.Or(budget, mpcsign.DefaultMemory)
	if needed := Estimate(p, threshold, 0); needed > budget {
		return &mpcsign.MemoryError{Parties: Parties(threshold), Needed: needed, Budget: budget}
	}
	return nil
}

// Sizes returns the limits of a run. A full pool holds two of the largest batches.
func (s *signer) Sizes(memory int64, attempts, _ int) mpcsign.Sizes {
	batch := batchSizes[s.threshold].largest
	for batch > 1 && Estimate(s.Params, s.threshold, 2*batch) > memory {
		batch--
	}
	return mpcsign.Sizes{Width: maxWidth, Batch: batch, Attempts: min(attempts, 2*batch)}
}

// Pace answers more attempts at once as flights get slower, although those after
// the accepted one are lost. Where a refill takes seconds, the reserve covers the
// requests of that time.
func (s *signer) Pace(roundTrip time.Duration) mpcsign.Pace {
	z := batchSizes[s.threshold]
	switch {
	case roundTrip < 5*time.Millisecond:
		return mpcsign.Pace{Width: z.localWidth, Batch: z.least, Reserve: 12}
	case roundTrip < 20*time.Millisecond:
		return mpcsign.Pace{Width: 3, Batch: 12, Reserve: 18}
	}
	return mpcsign.Pace{Width: maxWidth, Batch: 4 * maxWidth, Reserve: 8 * maxWidth}
}
