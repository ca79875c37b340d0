package party

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/key/quorum"
)

// A cheater tries all day. It gets fewer runs if its checks fail than if it hangs up.
func TestRunLimitBoundsACheatersGuesses(t *testing.T) {
	const day = 24 * time.Hour
	for failsChecks, most := range map[bool]int{false: runBurst + int(day/runEvery) + 1, true: 10 + int(day/LongestPause)} {
		synctest.Test(t, func(t *testing.T) {
			var limit RunLimit
			cheaters, runs := quorum.Set{1, 2}, 0
			for began := time.Now(); time.Since(began) < day && runs <= most; {
				if err := limit.Await(t.Context(), cheaters); err != nil {
					if !strings.Contains(err.Error(), "since a MAC was wrong") {
						t.Fatal(err)
					}
					time.Sleep(10 * time.Second)
				} else if runs++; failsChecks {
					limit.Failed(cheaters, "a MAC was wrong")
				}
			}
			if runs > most || runs < most*9/10 {
				t.Errorf("%d runs in a day, want nearly %d", runs, most)
			}
			if wait, err := limit.reserve(quorum.Set{1, 3}); wait != 0 || err != nil {
				t.Errorf("another set waits %v: %v", wait, err)
			}
			time.Sleep(2 * time.Hour)
			if limit.Failed(cheaters, ""); limit.of(cheaters).checks.Left() != time.Second || len(limit.sets) != 1 {
				t.Errorf("hours later it remembers %d sets, and pauses for %v", len(limit.sets), limit.of(cheaters).checks.Left())
			}
		})
	}
}

func TestRunLimitCountsRunsThatStartTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var limit RunLimit
		allowed := 0
		for range 1000 {
			if _, err := limit.reserve(quorum.Set{1, 2}); err == nil {
				allowed++
			}
		}
		if want := runBurst + int(longestWait/runEvery); allowed != want {
			t.Errorf("%d may start, want %d", allowed, want)
		}
	})
}
