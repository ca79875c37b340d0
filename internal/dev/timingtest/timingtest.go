// Package timingtest looks for a dependence of running time on secrets, in the
// manner of dudect (Reparaz, Balasch and Verbauwhede, "Dude, is my code
// constant time?", 2017). Only tests import it.
//
// It times an operation on a fixed secret and on random ones, in random order,
// and compares the two samples by Welch's t-test. Finding nothing is evidence
// about this machine and compiler, and no proof. The tests are slow and want
// a quiet machine, so they run only when QUORATE_TIMING is set.
package timingtest

import (
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"
)

// Threshold is the |t| from which a difference counts. Chance reaches it about
// once in 200,000 measurements, all crops taken together.
const Threshold = 5

// A Subject prepares one run and returns the work to time. keep is all ones for
// a random secret and zero for the fixed one. To leave the processor in the same
// state for both, a subject draws a random secret each time and ANDs it with keep.
type Subject func(keep uint64) (work func())

// Constant fails the test if the subject's time depends on its secret.
func Constant(t *testing.T, samples int, s Subject) {
	t.Helper()
	if measure(t, samples, s) >= Threshold {
		t.Error("the time depends on the secret")
	}
}

// Leaky fails the test unless the subject's time is seen to depend on its secret.
func Leaky(t *testing.T, samples int, s Subject) {
	t.Helper()
	if measure(t, samples, s) < Threshold {
		t.Error("the leak went unnoticed")
	}
}

type sample struct {
	class       uint64
	nanoseconds float64
}

func measure(t *testing.T, n int, s Subject) float64 {
	t.Helper()
	if os.Getenv("QUORATE_TIMING") == "" {
		t.Skip("set QUORATE_TIMING=1, or run make timing")
	}
	const warmUp = 100
	samples := make([]sample, warmUp+n)
	for i := range samples {
		class := rand.Uint64() & 1
		work := s(-class)
		start := time.Now()
		work()
		samples[i] = sample{class, float64(time.Since(start))}
	}
	samples = samples[warmUp:]
	largest := largestT(samples)
	t.Logf("|t| = %.1f over %d samples, median %v", largest, n, time.Duration(samples[n/2].nanoseconds))
	return largest
}

// largestT sorts the samples, and tests them whole and with ever more of the
// slow end cropped, where interruptions drown a small difference.
func largestT(samples []sample) (largest float64) {
	// Equal times keep their random order, so that a crop favours neither class.
	slices.SortStableFunc(samples, func(a, b sample) int { return int(a.nanoseconds - b.nanoseconds) })
	for _, percent := range []int{100, 99, 95, 90, 75, 50, 25, 10} {
		if t := math.Abs(welch(samples[:len(samples)*percent/100])); t > largest {
			largest = t
		}
	}
	return largest
}

// welch is NaN if a class has fewer than two samples.
func welch(samples []sample) float64 {
	var n, mean, squares [2]float64
	for _, s := range samples { // Welford's method
		c := s.class
		n[c]++
		δ := s.nanoseconds - mean[c]
		mean[c] += δ / n[c]
		squares[c] += δ * (s.nanoseconds - mean[c])
	}
	return (mean[0] - mean[1]) / math.Sqrt(squares[0]/(n[0]-1)/n[0]+squares[1]/(n[1]-1)/n[1])
}
