package majority

import (
	"fmt"
	"testing"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// BenchmarkSign takes all of a signature's work at all parties, with the pool of a
// daemon. With -cpu 1 its time is CPU time. The figures by attempt have no luck in them.
func BenchmarkSign(b *testing.B) {
	key := mldsatest.StdCase(b, mldsa.MLDSA65, 0).Key
	for threshold := 2; threshold <= 4; threshold++ {
		b.Run(fmt.Sprintf("T=%d", threshold), func(b *testing.B) {
			net := link.NewNetwork(Parties(threshold), link.Shape{})
			tr := &trial{dealt: deal(b, key, threshold), meshes: net.Meshes(), config: mpcsign.Config{Attempts: mpcsign.MaxAttempts}}
			tr.mustStart(b)
			for _, e := range tr.engines {
				e.online.Observe = nil
			}
			b.ReportAllocs()
			for b.Loop() {
				tr.sign(b, [mldsa.MuSize]byte{})
			}
			s := tr.runs[0].Stats()
			b.ReportMetric(float64(s.Attempts)/float64(b.N), "attempts/op")
			b.ReportMetric(1000*b.Elapsed().Seconds()/float64(s.Prepared), "ms/attempt")
			var sent int64
			for _, bytes := range net.Take().Sent {
				sent += bytes
			}
			b.ReportMetric(float64(sent)/1000/float64(s.Prepared), "kB/attempt")
		})
	}
}

// BenchmarkSteps takes the steps apart, for batches of the largest size.
func BenchmarkSteps(b *testing.B) {
	key := mldsatest.StdCase(b, mldsa.MLDSA65, 0).Key
	for threshold := 2; threshold <= 4; threshold++ {
		var parties []*party
		count := batchSizes[threshold].largest
		run := func(b *testing.B, step func(p *party) error) {
			for _, err := range together(parties, func(_ int, p *party) error { return step(p) }) {
				must(b, err)
			}
		}
		prepare := func(p *party) (err error) {
			p.fresh, err = p.signer.Prepare(b.Context(), count, p.key)
			return err
		}
		bench := func(name string, each func(b *testing.B)) {
			b.Run(fmt.Sprintf("%s/T=%d", name, threshold), func(b *testing.B) {
				parties = (&trial{dealt: deal(b, key, threshold)}).bareParties(b)
				b.ReportAllocs()
				for b.Loop() {
					each(b)
				}
				b.ReportMetric(1000*b.Elapsed().Seconds()/float64(b.N*count), "ms/attempt")
			})
		}
		bench("Prepare", func(b *testing.B) { run(b, prepare) })
		bench("Respond", func(b *testing.B) {
			b.StopTimer()
			run(b, prepare)
			b.StartTimer()
			run(b, func(p *party) error {
				for i := range p.fresh {
					if _, _, err := p.signer.Respond(b.Context(), p.fresh[i:i+1], p.key, new([mldsa.MuSize]byte)); err != nil {
						return err
					}
				}
				return nil
			})
		})
	}
}
