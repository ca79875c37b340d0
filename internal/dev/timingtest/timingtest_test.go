package timingtest

import (
	"math/rand/v2"
	"testing"
)

func TestStatisticSeesAShiftUnderOutliers(t *testing.T) {
	for shift, leaky := range map[float64]bool{0: false, 2: true} {
		rng := rand.New(rand.NewPCG(1, 2))
		samples := make([]sample, 20000)
		for i := range samples {
			class := rng.Uint64() & 1
			samples[i] = sample{class, float64(int(1000 + 10*rng.NormFloat64() + shift*float64(class)))}
			if rng.IntN(50) == 0 {
				samples[i].nanoseconds += 1e6 // an interruption
			}
		}
		if got := largestT(samples); got >= Threshold != leaky {
			t.Errorf("a shift of %g ns gives |t| = %.1f", shift, got)
		}
	}
}
