package mpcsvc

import (
	"testing"

	"github.com/quorate/quorate/internal/key/quorum"
)

func TestAPeerLeadsFewRunsOfOneSet(t *testing.T) {
	table := newRunTable(dealt(t, 2, 3).Manifest, 1<<40, quorum.Set{1, 2})
	enter := func(set ...int) bool {
		memory, _ := table.tryReserve(table.follow(t.Context(), set, false), 1, 1)
		return memory > 0
	}
	for n := 1; n <= maxRunsOfSet+1; n++ {
		if enter(1, 2, 3) != (n <= maxRunsOfSet) {
			t.Errorf("run %d of one set", n)
		}
	}
	if !enter(1, 2) {
		t.Error("another set had no room")
	}
}
