package mpcsign

import (
	"math"
	"time"
)

const (
	// leastWindow is the shortest time over which demand is remembered.
	leastWindow = 10 * time.Second
	// trimAfter is how long a pool that demand has grown is kept once that is over.
	trimAfter = time.Minute
)

// A demand is how the leader of a concurrent run sizes its pool.
type demand struct {
	pace       Pace
	used       float64   // attempts, each fading with its age
	lastUse    time.Time // as of which used is given
	refillTime time.Duration
}

// recent returns about the number of attempts used in the time of four refills.
func (d *demand) recent() float64 {
	window := max(leastWindow, 4*d.refillTime)
	return d.used * math.Exp(-time.Since(d.lastUse).Seconds()/window.Seconds())
}

func (d *demand) note(attempts int) { d.used, d.lastUse = d.recent()+float64(attempts), time.Now() }

// target returns the size below which the pool is refilled. What is left then lasts
// for two refills, and there is room for as much again.
func (d *demand) target(z Sizes) int {
	return min(d.pace.Reserve+int(d.recent()/2), (z.Attempts+1)/2)
}

// batch returns how many attempts to prepare for a pool that is short of so many,
// and is being used meanwhile. Batches grow with demand, since a wide one takes no
// more flights.
func (d *demand) batch(z Sizes, short int) int {
	return min(max(short+int(d.recent()/2), d.pace.Batch), z.Batch)
}

// surplus returns how many of the ready attempts an idle run should give up.
func (d *demand) surplus(ready int) int {
	if time.Since(d.lastUse) < trimAfter {
		return 0
	}
	return max(0, ready-2*d.pace.Reserve)
}
