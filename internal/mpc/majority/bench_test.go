package majority

import (
	"fmt"
	"testing"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
)

// BenchmarkJob adds up one 23-bit operand for each set, many times side by side, and
// checks the products. The figures are for all parties together; run it with -cpu 1.
func BenchmarkJob(b *testing.B) {
	for _, size := range []struct{ threshold, copies int }{{2, 256}, {3, 32}, {4, 8}} {
		b.Run(fmt.Sprint("T=", size.threshold), func(b *testing.B) {
			ctx, net := b.Context(), link.NewNetwork(parties(size.threshold), link.Shape{})
			c := adder(len(newLayout(parties(size.threshold), 0).sets), qBits, 2816, false)
			b.ReportAllocs()
			noErrors(b, linktest.Run(net.Meshes(), func(m link.Mesh) error {
				r, err := seededStart(ctx, m, 0)
				if err != nil {
					return err
				}
				channel := r.Channel(m)
				for number := range uint64(b.N) {
					j, err := channel.Job(ctx, number, "benchmark", size.copies)
					if err != nil {
						return err
					}
					if _, err := j.Eval(ctx, c, size.copies, r.OperandsModQ(j.RandomModQ(size.copies*c.Lanes[0]))); err != nil {
						return err
					}
					if err := j.Check(ctx); err != nil {
						return err
					}
					j.Close()
				}
				return nil
			}))
			traffic, gates := net.Take(), float64(b.N*size.copies*c.Ands())
			var sent int64
			for _, bytes := range traffic.Sent {
				sent += bytes
			}
			b.ReportMetric(float64(b.Elapsed())/gates, "ns/gate")
			b.ReportMetric(float64(8*sent)/gates, "bits/gate")
			b.ReportMetric(float64(traffic.Flights/b.N-c.Depth()), "more-flights")
		})
	}
}
