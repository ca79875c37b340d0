package coordinator

import (
	"math/rand/v2"
	"testing"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/dev/timingtest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

const timingSamples = 200_000

// draw fills v with random coefficients, or with zeros if keep is zero.
func draw(v []mldsa.Poly, keep uint64) {
	a := mldsa.Flat(v)
	for i := range a {
		a[i] = mldsa.Reduce(rand.Uint64() & keep)
	}
}

// signerSubject is all of a signer's work on one attempt, with extra added to it.
//
// The time of mask sampling depends on the words that it leaves out, which say
// nothing about those it keeps. A stream that repeats would train the branch
// predictor, so in both classes, as in use, the sid is fresh and the seeds differ.
func signerSubject(t *testing.T, extra func(secret mldsa.ShamirShare)) timingtest.Subject {
	t.Helper()
	p := mldsa.MLDSA65
	share := &group.Share{Index: 2, Secret: p.NewShamirShare(), Seeds: make([]group.Seed, 3)}
	challenges := []*mldsa.Challenge{p.ChallengeEncoded(&testMu, nil)}
	reply := make([]byte, 0, nonceSize(p)+answerSize(p))
	var sid digest.Digest
	var r nonceSeed
	return func(keep uint64) func() {
		draw(share.Secret.S1, keep)
		draw(share.Secret.S2, keep)
		for i := range r {
			x := rand.Uint64()
			sid[i], r[i], share.Seeds[0][i], share.Seeds[2][i] = byte(x), byte(x>>8&keep), 1^byte(x>>16&keep), 2^byte(x>>24&keep)
		}
		return func() {
			c, err := newContribution(p, share, []int{1, 2, 3}, sid, &r)
			if err != nil {
				t.Fatal(err)
			}
			c.appendAnswers(c.appendNonces(reply, 1, uniformPart), challenges)
			extra(share.Secret)
		}
	}
}

func TestTimingSigner(t *testing.T) {
	timingtest.Constant(t, timingSamples, signerSubject(t, func(mldsa.ShamirShare) {}))
}

var leakSink int

// The control is the signer with one slip: it branches on 32 of its 2816 coefficients.
func TestTimingLeakyControl(t *testing.T) {
	timingtest.Leaky(t, timingSamples, signerSubject(t, func(secret mldsa.ShamirShare) {
		for _, x := range secret.S1[0][:32] {
			if x > mldsa.Q/2 {
				leakSink++
			}
		}
	}))
}

// This is what a signer does to check its share, and the coordinator to its
// nonce and to the sum of the answers.
func TestTimingArithmetic(t *testing.T) {
	p := mldsa.MLDSA65
	key, c := mldsa.NewKeyFromSeed(p, &[32]byte{}).Public, p.ChallengeEncoded(&testMu, nil)
	s, w, uHat := p.NewShamirShare(), make([]mldsa.Poly, p.K), make([]mldsa.NTTPoly, p.L+p.K)
	packed := make([]byte, 0, p.SecretSize())
	timingtest.Constant(t, timingSamples, func(keep uint64) func() {
		draw(s.S1, keep)
		draw(s.S2, keep)
		return func() {
			key.Mul(w, s.S1)
			p.Accepts(s.S1, w)
			p.HighBits(w, w)
			_ = mldsa.Unpack(uHat, s.Pack(packed))
			scratch := newScratch()
			verdict(key, c, uHat, scratch)
			scratch.release()
		}
	})
}
