package mldsa

import (
	"bytes"
	"errors"
	"fmt"
)

var (
	// ErrInvalidSignature is wrapped by every error of VerifyMu.
	ErrInvalidSignature = errors.New("invalid signature")

	// ErrRejected is an ordinary rejection by the hint's two checks. The
	// signer goes on to its next attempt.
	ErrRejected = errors.New("attempt rejected by the checks on the hint")

	// ErrBadResponse means that z does not answer the challenge: no honest
	// attempt that passed the two range checks gives it.
	ErrBadResponse = errors.New("z is out of range or does not match w1")
)

// Challenge is the challenge of one attempt. It is public.
type Challenge struct {
	Seed []byte  // c̃
	C    Poly    // τ coefficients ±1, the others zero
	Hat  NTTPoly // NTT(c)
}

// Challenge derives c̃ and c from μ and w1 (FIPS 204, Algorithm 7, lines 15–17).
func (p *Params) Challenge(μ *[MuSize]byte, w1 []Poly) *Challenge {
	return p.ChallengeEncoded(μ, p.EncodeW1(nil, w1))
}

// ChallengeEncoded is Challenge for a w1 that EncodeW1 has encoded.
func (p *Params) ChallengeEncoded(μ *[MuSize]byte, w1 []byte) *Challenge {
	return p.challengeFromSeed(p.commitmentHash(μ, w1))
}

func (p *Params) commitmentHash(μ *[MuSize]byte, w1 []byte) []byte {
	cTilde := make([]byte, p.Lambda/4)
	squeeze(newH(μ[:], w1), cTilde)
	return cTilde
}

func (p *Params) challengeFromSeed(cTilde []byte) *Challenge {
	c := &Challenge{Seed: cTilde}
	p.sampleInBall(&c.C, cTilde)
	ntt(&c.Hat, &c.C)
	return c
}

// MulNTT sets dst = c·v, given v̂ = NTT(v).
func (c *Challenge) MulNTT(dst []Poly, vHat []NTTPoly) {
	sameLength(len(dst), len(vHat))
	var product NTTPoly
	for i := range dst {
		addProduct(&product, &c.Hat, &vHat[i])
		inverseNTT(&dst[i], &product)
		clear(product[:])
	}
}

// Finish makes the signature (c̃, z, h) of an attempt that passed the two range
// checks (FIPS 204, Algorithm 7, lines 25–33). It needs no secret, because
// w − c·s2 = A·z − c·t; so z is public here. It returns ErrBadResponse unless
// ‖z‖∞ < γ1 − β and HighBits(A·z − c·t) = w1, and ErrRejected if ‖c·t0‖∞ ≥ γ2
// or the hint has more than ω ones.
func (pk *PublicKey) Finish(c *Challenge, w1, z []Poly) ([]byte, error) {
	p := pk.params
	rHat := make([]NTTPoly, p.K)
	pk.Residual(rHat, Transformed(z), c)
	r, high := make([]Poly, p.K), make([]Poly, p.K)
	InverseNTT(r, rHat)
	p.HighBits(high, r)
	if !NormBelow(z, p.Gamma1-p.Beta) || !Equal(high, w1) {
		return nil, ErrBadResponse
	}

	ct0 := high
	c.MulNTT(ct0, pk.t0Hat)
	if !NormBelow(ct0, p.Gamma2) {
		return nil, ErrRejected
	}
	Add(r, r, ct0)
	p.HighBits(r, r)
	h, ones := make(hint, p.K), 0
	for i := range r {
		for j, x := range &r[i] {
			if x != w1[i][j] { // MakeHint, Algorithm 39
				h[i] = append(h[i], byte(j))
				ones++
			}
		}
	}
	if ones > p.Omega {
		return nil, ErrRejected
	}

	sig := append(make([]byte, 0, p.SignatureSize()), c.Seed...) // Algorithm 26
	return p.appendHint(bitPack(sig, z, p.Gamma1, p.ZBits()), h), nil
}

// VerifyMu checks a signature of the message representative μ (FIPS 204,
// Algorithm 8). Everything here is public.
func (vk *VerifyingKey) VerifyMu(μ *[MuSize]byte, sig []byte) error {
	p := vk.params
	if len(sig) != p.SignatureSize() {
		return fmt.Errorf("%w: it has %d bytes, and a signature of %s has %d", ErrInvalidSignature, len(sig), p, p.SignatureSize())
	}
	cTilde, z := sig[:p.Lambda/4], make([]Poly, p.L) // Algorithm 27
	h, err := p.parseHint(bitUnpack(z, sig[len(cTilde):], p.Gamma1, p.ZBits()))
	if err != nil {
		return err
	}
	if !NormBelow(z, p.Gamma1-p.Beta) {
		return fmt.Errorf("%w: z is out of range", ErrInvalidSignature)
	}

	wHat := make([]NTTPoly, p.K)
	vk.residual(wHat, Transformed(z), p.challengeFromSeed(cTilde), vk.t1Hat)
	w, w1 := make([]Poly, p.K), make([]Poly, p.K)
	InverseNTT(w, wHat)
	p.HighBits(w1, w)
	for i, row := range h {
		for _, j := range row {
			w1[i][j] = p.useHint(w[i][j])
		}
	}
	if !bytes.Equal(cTilde, p.commitmentHash(μ, p.EncodeW1(nil, w1))) {
		return ErrInvalidSignature
	}
	return nil
}
