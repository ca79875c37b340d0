package simulation

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"runtime/pprof"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/servicetest"
)

var (
	firstSeed = flag.Uint64("simulation.seed", 1, "the seed of the first history")
	count     = flag.Int("simulation.count", 0, "play at least this many histories")
	duration  = flag.Duration("simulation.time", 0, "play for at least this long")
	only      = flag.String("simulation.profile", "", "skip the seeds of other profiles")
)

// ideal says that the test was built with the overlay testdata/ideal.json, which
// stands in for the pairwise engine's preprocessing.
var ideal bool

// extent returns how many histories to play at least, and for how long.
func extent() (int, time.Duration) {
	switch {
	case *count > 0 || *duration > 0:
		return *count, *duration
	case os.Getenv("QUORATE_LONG") != "1":
		return 60, 0
	case !ideal:
		return 500, 0
	}
	return 3000, 30 * time.Minute
}

// A shape is the group with which a history begins.
type shape struct {
	profile            group.Profile
	threshold, signers int
}

// shapes are weighted by cost, since a history with MPC takes several times as long. In some the honest are no quorum.
var shapes = []weighted[shape]{
	{260, shape{group.ProfileCoordinator, 2, 3}},
	{40, shape{group.ProfileCoordinator, 2, 4}},
	{16, shape{group.ProfileCoordinator, 2, 2}},
	{12, shape{group.ProfileCoordinator, 3, 4}},
	{20, shape{group.ProfileCoordinator, 3, 5}},
	{15, shape{group.ProfileMPC, 2, 3}},
	{20, shape{group.ProfileMPC, 2, 4}},
	{1, shape{group.ProfileMPC, 3, 5}},
	{15, shape{group.ProfileAsync, 2, 3}},
	{1, shape{group.ProfileAsync, 3, 5}},
}

type weighted[T any] struct {
	weight int
	value  T
}

func draw[T any](rng *rand.Rand, choices []weighted[T]) T {
	total := 0
	for _, c := range choices {
		total += c.weight
	}
	left := rng.IntN(total)
	return choices[slices.IndexFunc(choices, func(c weighted[T]) bool {
		left -= c.weight
		return left < 0
	})].value
}

func oneOf[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

func someOf[T any](rng *rand.Rand, choices []T) []T {
	return slices.DeleteFunc(slices.Clone(choices), func(T) bool { return rng.IntN(2) == 0 })
}

// A tally counts what has happened, which shows that the histories are not empty.
type tally struct {
	mu     sync.Mutex
	counts map[string]int
}

func (t *tally) add(what string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counts[what]++
}

func (t *tally) String() string {
	var lines strings.Builder
	for _, what := range slices.Sorted(maps.Keys(t.counts)) {
		fmt.Fprintf(&lines, "\n%9d %s", t.counts[what], what)
	}
	return lines.String()
}

func TestHistories(t *testing.T) {
	least, atLeast := extent()
	if dir, err := os.MkdirTemp("/dev/shm", "simulation"); err == nil { // homes sync often
		t.Cleanup(func() { _ = os.RemoveAll(dir) })
		t.Setenv("TMPDIR", dir)
	}
	seen, began, played := &tally{counts: map[string]int{}}, time.Now(), 0
	report := func() {
		t.Logf("%d histories from seed %d, in %v (ideal preprocessing: %t):%v", played, *firstSeed, time.Since(began).Round(time.Second), ideal, seen)
	}
	for seed := *firstSeed; played < least || time.Since(began) < atLeast; seed++ {
		rng := rand.New(rand.NewPCG(seed, 0))
		s := draw(rng, shapes)
		if *only != "" && *only != string(s.profile) {
			continue
		}
		o := servicetest.Plan(s.profile, s.threshold, s.signers)
		if o.AutoApprove = true; s.profile == group.ProfileMPC && rng.IntN(4) == 0 {
			o.Pool = 2
		}
		// The label is printed by a panic on any of the history's goroutines.
		pprof.Do(t.Context(), pprof.Labels("seed", fmt.Sprint(seed)), func(context.Context) {
			if !t.Run(fmt.Sprintf("seed %d, %s %d-of-%d", seed, s.profile, s.threshold, s.signers), func(t *testing.T) {
				servicetest.Run(t, o, func(t *testing.T, g *servicetest.Group) { newHistory(t, g, seed, seen).play(rng) })
			}) {
				seen.add("HISTORIES THAT FAILED")
			}
		})
		seen.add("histories in " + string(s.profile))
		if played++; played%250 == 0 {
			report()
		}
	}
	report()
}
