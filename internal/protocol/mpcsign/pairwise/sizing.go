package pairwise

import (
	"math"
	"time"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/gadget"
)

// maxWidth is the most attempts that are answered side by side.
const maxWidth = 16

// A need is an amount of preprocessing.
type need struct{ bits, triples int }

func (n need) times(count int) need { return need{count * n.bits, count * n.triples} }

func (c *circuits) loadNeed() need {
	ands := c.load.Ands()
	return need{bits: (gadget.Width+c.σBits)*c.keyLanes + engine.ProofBits(c.parties) + ands, triples: ands}
}

func (c *circuits) attemptNeed() need {
	g := c.gates()
	private := (gadget.Width + c.uBits + c.σBits) * c.keyLanes
	return need{bits: c.ZBits()*c.yLanes + private + 2*engine.ProofBits(c.parties) + g.Respond, triples: g.Prepare + g.Respond}
}

// loadBytes and attemptBytes bound what one entry of a pool takes. They decide
// the sizes, on which all parties must agree, so they change only with the version.
func (c *circuits) loadBytes() int64 {
	return engine.PlanBytes(c.parties, c.load) +
		auth.VecBytes(c.parties, (gadget.Width+c.σBits)*c.keyLanes) + engine.ProofBytes(c.parties, gadget.Width*c.keyLanes)
}

func (c *circuits) attemptBytes() int64 {
	private := (c.uBits + c.σBits) * c.keyLanes
	return engine.PlanBytes(c.parties, c.respond) +
		auth.VecBytes(c.parties, private+c.W1Bits()*c.wLanes) + engine.ProofBytes(c.parties, private)
}

// workingBytes is what it takes, for a while, to make a Load or a batch of attempts.
func (c *circuits) workingBytes(batch int) int64 {
	// Prepare holds an attempt's bits about twice: as inputs, and inside a circuit.
	draft := auth.VecBytes(c.parties, 2*c.attemptNeed().bits) + c.attemptBytes()
	return auth.SourceBytes(c.parties) + max(c.loadBytes(), int64(batch)*draft)
}

// Estimate bounds the live memory that one party needs to sign with that many
// parties, and to keep that many attempts and Loads ready.
func Estimate(p *mldsa.Params, parties, attempts, loads int) int64 {
	// The circuits grow evenly with the parties, so a huge run is not built to
	// find out that it does not fit.
	const largest = 16
	c := newCircuits(p, min(parties, largest))
	bytes := c.workingBytes(1) + int64(attempts)*c.attemptBytes() + int64(loads)*c.loadBytes()
	growth := float64(parties) / float64(c.parties)
	return int64(float64(bytes) * growth * growth)
}

// CheckMemory returns a [*mpcsign.MemoryError] unless that many parties can sign within
// budget bytes each. A budget of 0 is mpcsign.DefaultMemory.
func CheckMemory(p *mldsa.Params, parties int, budget int64) error {
	if budget == 0 {
		budget = mpcsign.DefaultMemory
	}
	if needed := Estimate(p, parties, 0, 0); needed > budget {
		return &mpcsign.MemoryError{Parties: parties, Needed: needed, Budget: budget}
	}
	return nil
}

// newSizes cuts the wanted sizes down to the memory, which holds at least the
// working set. It gives the same result on every machine.
func (c *circuits) newSizes(roundTrip time.Duration, memory int64, attempts, loads int) mpcsign.Sizes {
	z := mpcsign.Sizes{Width: c.width(roundTrip), Batch: 1}
	grow := func(wanted int, limit int64) {
		for z.Batch < wanted && c.workingBytes(z.Batch+1) <= limit {
			z.Batch++
		}
	}
	// Larger batches save flights. The pool comes first, but
	// leaves them a third of the memory that is not needed in any case.
	least := c.workingBytes(z.Batch)
	grow(z.Width, least+(memory-least)/3)
	spare := max(0, memory-c.workingBytes(z.Batch))
	z.Loads = min(loads, int(spare/2/c.loadBytes()))
	z.Attempts = min(attempts, int((spare-int64(z.Loads)*c.loadBytes())/c.attemptBytes()))
	grow(max(z.Width, min(2*z.Width, z.Attempts)), memory-int64(z.Loads)*c.loadBytes()-int64(z.Attempts)*c.attemptBytes())
	z.Width = min(z.Width, max(z.Batch, z.Attempts))
	return z
}

// width returns the number of attempts to answer side by side. A wide batch
// makes another, with its flights, less likely; but each attempt in it takes
// time now, and has to be prepared again.
func (c *circuits) width(roundTrip time.Duration) int {
	const (
		flights = 8
		// price is what one attempt is worth in latency, for each peer.
		price = 15 * time.Millisecond
		one   = 1 << 20
	)
	// One attempt in 4.25, 5.1 or 3.85 is accepted (FIPS 204, Table 1).
	rejection := map[*mldsa.Params]int64{mldsa.MLDSA44: 765, mldsa.MLDSA65: 804, mldsa.MLDSA87: 740}[c.Params]
	best, least, allRejected := 1, int64(math.MaxInt64), int64(one)
	for w := 1; w <= maxWidth; w++ {
		allRejected = allRejected * rejection / 1000
		batch := flights*roundTrip/2 + time.Duration(w*(c.parties-1))*price
		if expected := int64(batch) * one / (one - allRejected); expected < least {
			best, least = w, expected
		}
	}
	return best
}
