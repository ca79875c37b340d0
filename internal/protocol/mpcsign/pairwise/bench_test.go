package pairwise

import (
	"fmt"
	"testing"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
)

// BenchmarkSign takes all of a signature's work, on the real stack. The figures
// by phase are wall time at the leader.
func BenchmarkSign(b *testing.B) {
	key := mldsatest.StdCase(b, mldsa.MLDSA65, 0).Key
	for _, parties := range []int{2, 3} {
		for name, evaluation := range map[string]engine.Evaluation{"layered": engine.Layered, "garbled": engine.Garbled} {
			b.Run(fmt.Sprintf("%d/%s", parties, name), func(b *testing.B) {
				tr := &trial{key: key, parties: parties, real: true, evaluation: evaluation}
				before := tr.mustStart(b).runs[0].Stats()
				for b.Loop() {
					tr.sign(b, [mldsa.MuSize]byte{})
				}
				s := tr.runs[0].Stats()
				b.ReportMetric(1000*(s.Preprocessing.Time-before.Preprocessing.Time).Seconds()/float64(s.Prepared), "ms/prepare")
				b.ReportMetric(1000*s.Online.Time.Seconds()/float64(s.Attempts), "ms/respond")
			})
		}
	}
}
