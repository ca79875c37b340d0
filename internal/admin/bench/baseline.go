package bench

import (
	stdmldsa "crypto/mldsa"
	"crypto/rand"
	"encoding/binary"
	"runtime"

	"github.com/cloudflare/circl/sign/mldsa/mldsa65"

	"github.com/quorate/quorate/internal/key/mldsa"
)

// A Baseline is the yardstick of a run: what one signer alone takes here.
type Baseline struct {
	B     float64 `json:"b_ms"`     // CPU time of an ML-DSA-65 signature by crypto/mldsa
	Circl float64 `json:"circl_ms"` // the same by Cloudflare's CIRCL

	Processor string `json:"processor,omitempty"`
	Cores     int    `json:"cores"`
	Kernels   string `json:"kernels"`
	Platform  string `json:"platform"`
}

// MeasureBaseline takes the mean of so many hedged signatures. The number of
// attempts varies, so 1000 of them fix B to about 3 percent.
func MeasureBaseline(signatures int) (Baseline, error) {
	b := Baseline{
		Processor: systemInfo("/proc/cpuinfo", "model name"), Cores: runtime.GOMAXPROCS(0), Kernels: mldsa.Kernels(),
		Platform: runtime.Version() + " " + runtime.GOOS + "/" + runtime.GOARCH,
	}
	std, err := stdmldsa.GenerateKey(stdmldsa.MLDSA65())
	if err != nil {
		return b, err
	}
	b.B, err = meanCPU(signatures, func(message []byte) error {
		_, err := std.Sign(rand.Reader, message, &stdmldsa.Options{})
		return err
	})
	if err != nil {
		return b, err
	}
	_, circl, err := mldsa65.GenerateKey(rand.Reader)
	if err != nil {
		return b, err
	}
	signature := make([]byte, mldsa65.SignatureSize)
	b.Circl, err = meanCPU(signatures, func(message []byte) error { return mldsa65.SignTo(circl, message, nil, true, signature) })
	return b, err
}

func meanCPU(n int, sign func(message []byte) error) (float64, error) {
	start := cpuTime()
	for i := range n {
		if err := sign(binary.BigEndian.AppendUint64(nil, uint64(i))); err != nil {
			return 0, err
		}
	}
	return ms(cpuTime()-start) / float64(n), nil
}
