package majority

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// The clock is synctest's, which counts the links' time and not the work. The nonces
// are fixed, so there is no luck in it.
func TestALongLinkStaysSupplied(t *testing.T) {
	c := mldsatest.StdCase(t, mldsa.MLDSA65, 0)
	d, requests := deal(t, c.Key, 2), 30
	if long {
		requests = 300
	}
	synctest.Test(t, func(t *testing.T) {
		const delay = 25 * time.Millisecond
		net := link.NewNetwork(3, link.Shape{Delay: delay, Bandwidth: 100e6 / 8})
		tr := &trial{dealt: d, nonce: c.Nonce, meshes: net.Meshes(), config: mpcsign.Config{Attempts: mpcsign.MaxAttempts}}
		must(t, tr.mustStart(t).runs[0].WaitFull(t.Context()))
		var times []time.Duration
		waited, start := 0, time.Now()
		for i := range requests {
			time.Sleep(time.Until(start.Add(time.Duration(i) * time.Second)))
			μ, began := [mldsa.MuSize]byte{byte(i), byte(i >> 8)}, time.Now()
			_, err := tr.runs[0].Sign(t.Context(), mpcsign.Job{Name: μ[:], Mu: μ, Progress: func(p mpcsign.Progress) {
				if p.Stage == mpcsign.Preparing {
					waited++
				}
			}})
			must(t, err)
			times = append(times, time.Since(began))
		}
		slices.Sort(times)
		s := tr.runs[0].Stats()
		t.Logf("median %v, longest %v, %.1f attempts a signature", times[requests/2], times[requests-1], float64(s.Attempts)/float64(requests))
		if times[requests/2] > 10*delay || waited > 0 {
			t.Errorf("%d requests waited for a refill, and they took %v", waited, times)
		}
	})
}

func TestSizesFitTheMemory(t *testing.T) {
	for _, p := range mldsa.AllParams() {
		for threshold := 2; threshold <= 4; threshold++ {
			s, least, most := &signer{circuits: circuitsFor(p, threshold)}, Estimate(p, threshold, 0), Estimate(p, threshold, mpcsign.MaxAttempts)
			if err := CheckMemory(p, threshold, least-1); CheckMemory(p, threshold, least) != nil || !errors.As(err, new(*mpcsign.MemoryError)) {
				t.Errorf("%s, T = %d: a budget just short gives %v", p, threshold, err)
			}
			for _, memory := range []int64{2 * least, (least + most) / 2, most} {
				z := s.Sizes(memory, mpcsign.MaxAttempts, 0)
				if Estimate(p, threshold, z.Attempts) > memory || z.Batch < 1 || memory == most && z.Batch != batchSizes[threshold].largest {
					t.Errorf("%s, T = %d: %+v in %d bytes", p, threshold, z, memory)
				}
			}
		}
	}
}

func TestTheLeastMemorySigns(t *testing.T) {
	key := mldsatest.StdCase(t, mldsa.MLDSA44, 0).Key
	tr := &trial{dealt: deal(t, key, 2), pace: &mpcsign.Pace{Width: maxWidth, Batch: 20, Reserve: 40}}
	tr.config = mpcsign.Config{Attempts: mpcsign.MaxAttempts, Memory: Estimate(mldsa.MLDSA44, 2, 0)}
	tr.mustStart(t).sign(t, [mldsa.MuSize]byte{})
}
