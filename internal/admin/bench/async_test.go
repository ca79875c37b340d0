package bench

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// TestAsyncFlights counts, on a simulated clock, the flights from the last
// approval to the signature.
func TestAsyncFlights(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		row, err := Run(t.Context(), Case{
			Size: Size{3, 5}, Operation: OperationSign, Profile: group.ProfileAsync, Params: mldsa.MLDSA44,
			Shape: link.Shape{Delay: 25 * time.Millisecond},
		}, Baseline{B: 1})
		if err != nil {
			t.Fatal(err)
		}
		if row.FlightsPerBatch == 0 || row.FlightsPerBatch > 16 {
			t.Errorf("a batch with its Load takes %v flights, want at most 16", row.FlightsPerBatch)
		}
	})
}
