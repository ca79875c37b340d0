package mpcsign

import (
	"sync"
	"time"
)

const (
	// leastSilence is how long any peer may be silent, however fast the run has been.
	leastSilence = 700 * time.Millisecond
	// silentFlights is how many of the run's slowest recent flights are added to that.
	silentFlights = 16
)

// Stalled reports whether the run has waited for longer than its measured round
// trip and work explain, and for which party. The caller knows that the run has
// had something to do since the given time.
//
// This is a reason to try other signers, and leaves the run alive: the party may
// be on a busy machine, or be waiting for a third. Only the Timeout ends a run.
func (r *Run) Stalled(since time.Time) (party int, stalled bool) {
	r.mu.Lock()
	awaitsRefill := r.supply != nil && r.supply.needed > 0
	r.mu.Unlock()
	if awaitsRefill {
		return r.supply.meter.silence.overdue(since)
	}
	return r.meter.silence.overdue(since)
}

// A silence follows a party's waits for its peers.
type silence struct {
	mu      sync.Mutex
	waiting map[int]time.Time // by peer, since when
	last    time.Time         // when a wait last began or ended
	flight  time.Duration     // the slowest of late, with the work for it
}

// await notes a wait for peer, until done is called.
func (s *silence) await(peer int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waiting == nil {
		s.waiting = map[int]time.Time{}
	}
	s.last = time.Now()
	s.waiting[peer] = s.last
}

func (s *silence) done(peer int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last = time.Now()
	delete(s.waiting, peer)
}

// measure takes in a finished piece of work.
func (s *silence) measure(work Cost) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flight = max(s.flight-s.flight/16, work.Time/time.Duration(max(work.Flights, silentFlights/4)))
}

func (s *silence) overdue(since time.Time) (party int, stalled bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if min(time.Since(since), time.Since(s.last)) < leastSilence+silentFlights*s.flight {
		return 0, false
	}
	for peer, began := range s.waiting {
		if !stalled || began.Before(s.waiting[party]) {
			party, stalled = peer, true
		}
	}
	return party, stalled
}
