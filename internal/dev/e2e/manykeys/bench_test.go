//go:build linux

package manykeys

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
)

// flood is how many requests the flooded key always has open.
const flood = 64

// BenchmarkManyKeys gives the most that any of three daemons ever had resident. In
// each round one key is refreshed and every key signs, while one is flooded.
func BenchmarkManyKeys(b *testing.B) {
	for _, keys := range []int{20, 200} {
		b.Run(fmt.Sprint("keys=", keys), func(b *testing.B) {
			s := newSite(b, keys).start()
			memory := func() (most int64) {
				for _, d := range s.daemons {
					d.Get("/metrics") // which connects every key to its peers
					_, peak := d.Memory()
					most = max(most, peak)
				}
				return most
			}
			idle := memory()

			var flooding sync.WaitGroup
			var over atomic.Bool
			var signed, failed atomic.Int64
			stop := func() { over.Store(true); flooding.Wait() }
			defer stop()
			flooded := s.keys[0].Client()
			for range flood {
				flooding.Go(func() {
					for !over.Load() {
						if s.sign(flooded) == nil {
							signed.Add(1)
						} else {
							failed.Add(1)
						}
					}
				})
			}
			for b.Loop() {
				refresh := daemontest.Current(b).Background(b, "refresh", "--home", s.keys[1].Home(group.Signer(1)))
				for _, g := range s.keys[2:] {
					must(b, s.sign(g.Client()))
				}
				refresh.AwaitExit()
				must(b, s.sign(s.keys[1].Client()))
			}
			stop()
			b.ReportMetric(float64(idle)/1e6, "idle-MB")
			b.ReportMetric(float64(memory())/1e6, "peak-MB")
			b.ReportMetric(float64(signed.Load()), "flood-signed")
			b.ReportMetric(float64(failed.Load()), "flood-failed")
		})
	}
}
