package party

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/quorate/quorate/internal/key/quorum"
)

// The figures from which docs/protocol/preprocessing.md derives its bound.
const (
	runBurst = 32
	runEvery = 10 * time.Second
	// LongestPause is the most that failed checks put off a set's next run.
	LongestPause = 10 * time.Minute
	// longestWait is less than the peers of a run wait for this party.
	longestWait = 2 * runEvery
)

// A BackOff is a pause that doubles with each failure, from a second. The zero
// value has seen none.
type BackOff struct {
	pause time.Duration
	until time.Time
}

// Fail begins the next pause, of at most longest. During a pause it does nothing,
// so that a failure counts once however many have seen it.
func (b *BackOff) Fail(longest time.Duration) {
	if b.Left() > 0 {
		return
	}
	if b.Forgotten() {
		b.pause = 0
	}
	b.pause = max(b.pause, min(max(2*b.pause, time.Second), longest))
	b.until = time.Now().Add(min(b.pause, longest))
}

// Left returns how long the pause lasts yet.
func (b BackOff) Left() time.Duration { return max(time.Until(b.until), 0) }

// Forgotten reports whether the last failure is too old to count. Only time does
// that, since a cheater can behave well between its tries.
func (b BackOff) Forgotten() bool { return time.Since(b.until) > 6*LongestPause }

// A RunLimit bounds how often this party starts an MPC run with one set of peers.
// A cheater can stake a run on a guess at some bits of a MAC key, and keep the run
// in which it was right. It may see first that it was wrong and hang up, so every
// start counts, however the run before it ended. The zero value is ready for use.
type RunLimit struct {
	mu     sync.Mutex
	sets   map[string]*runHistory
	pruned time.Time
}

type runHistory struct {
	starts *rate.Limiter
	checks BackOff
	why    string // the last check failed
}

// of is called with the lock held.
func (l *RunLimit) of(set quorum.Set) *runHistory {
	if time.Since(l.pruned) > runEvery {
		maps.DeleteFunc(l.sets, func(_ string, h *runHistory) bool { return h.starts.Tokens() >= runBurst && h.checks.Forgotten() })
		l.pruned = time.Now()
	}
	if l.sets == nil {
		l.sets = map[string]*runHistory{}
	}
	h := l.sets[set.String()]
	if h == nil {
		h = &runHistory{starts: rate.NewLimiter(rate.Every(runEvery), runBurst)}
		l.sets[set.String()] = h
	}
	return h
}

// Failed notes that a run of set has ended in a failed check.
func (l *RunLimit) Failed(set quorum.Set, why string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.of(set)
	h.checks.Fail(LongestPause)
	h.why = why
}

// Await returns once a run of set may start, or says why it may not soon.
func (l *RunLimit) Await(ctx context.Context, set quorum.Set) error {
	wait, err := l.reserve(set)
	if wait == 0 {
		return err
	}
	select {
	case <-time.After(wait):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (l *RunLimit) reserve(set quorum.Set) (time.Duration, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.of(set)
	pause := h.checks.Left()
	if pause > longestWait {
		return 0, fmt.Errorf("it starts no run with these peers for another %v, since %s", pause.Round(time.Second), h.why)
	}
	start := h.starts.Reserve()
	if start.Delay() > longestWait {
		start.Cancel()
		return 0, fmt.Errorf("it has started many runs with these peers, and now starts one every %v", runEvery)
	}
	return max(pause, start.Delay()), nil
}
