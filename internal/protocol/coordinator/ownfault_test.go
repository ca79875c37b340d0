package coordinator

import (
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/key/mldsa"
)

// A bit of the coordinator's μ flips while it waits for the answers.
func TestNoSignatureLeavesUnverified(t *testing.T) {
	r := newRig(t, 2, 2)
	held, nonce := make(chan *[mldsa.MuSize]byte, 1), r.coordinator.nonce
	r.coordinator.nonce = func(p *mldsa.Params, y []mldsa.Poly, ỹ []mldsa.NTTPoly, μ *[mldsa.MuSize]byte, n int) {
		*μ = testMu
		nonce(p, y, ỹ, μ, n)
		select {
		case held <- μ:
		default:
		}
	}
	r.edit = func(signer int, reply []byte) []byte {
		if _, ok := replyBody(reply, kindAnswer, len(reply)-headerSize); ok && signer == 1 {
			(<-held)[0] ^= 1
		}
		return reply
	}
	if result, err := r.sign(SignParams{}); err == nil || !strings.Contains(err.Error(), "own computation is faulty") || result.Signature != nil {
		t.Errorf("got %d bytes and %v", len(result.Signature), err)
	}
}
