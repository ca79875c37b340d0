package kept

import (
	"crypto/rand"
	"fmt"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/boltfile"
)

// BenchmarkAdmitCertificate is a signer's part in keeping one more certificate.
func BenchmarkAdmitCertificate(b *testing.B) {
	for _, n := range []int{100, 100_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			f := newFixture(b)
			body := f.certificate(1<<62, time.Hour).RawTBSCertificate
			next := func() []byte {
				_, _ = rand.Read(body[12:19]) // the serial's last bytes
				return body
			}
			for from := 0; from < n; from += 5000 {
				f.check(f.write(b.Context(), func(tx *boltfile.Tx) error {
					for range min(5000, n) {
						if err := f.putCertificate(tx, client, next(), nil); err != nil {
							return err
						}
					}
					return nil
				}))
			}
			b.ReportAllocs()
			for b.Loop() {
				f.check(f.AdmitCertificate(b.Context(), client, next()))
			}
		})
	}
}

// BenchmarkAdmitCRL holds a list against the last, keeps it, and confirms it.
func BenchmarkAdmitCRL(b *testing.B) {
	for _, n := range []int64{25_000, 100_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			f, serials := newFixture(b), make([]int64, n)
			for i := range serials {
				serials[i] = 1<<62 + int64(i)
			}
			f.check(f.Confirm(b.Context(), client, f.crl(1, serials...).Raw))
			b.ReportAllocs()
			for number := int64(2); b.Loop(); number++ {
				b.StopTimer()
				crl := f.crl(number, serials...)
				b.StartTimer()
				f.check(f.try(crl, nil))
				f.check(f.Confirm(b.Context(), client, crl.Raw))
			}
		})
	}
}
