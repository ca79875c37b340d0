package mldsa

import (
	"crypto/sha3"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/quorate/quorate/internal/base/shake"
)

// Rates of the two sponges in bytes. Reading whole blocks wastes no permutation.
const (
	shake128Rate = 168
	shake256Rate = shake.Rate
)

// newH returns the standard's H, SHAKE-256, having absorbed the parts.
func newH(parts ...[]byte) *shake.Hash {
	h := new(shake.Hash)
	for _, part := range parts {
		absorb(h, part)
	}
	return h
}

// A sponge's Write and Read never fail.
func absorb(h *shake.Hash, b []byte)  { _, _ = h.Write(b) }
func squeeze(h *shake.Hash, b []byte) { _, _ = h.Read(b) }

// expandA returns Â row by row (FIPS 204, Algorithms 32 and 30). ρ is public.
func (p *Params) expandA(ρ *[SeedSize]byte) []NTTPoly {
	a := make([]NTTPoly, p.K*p.L)
	g := sha3.NewSHAKE128()
	var block [shake128Rate]byte
	for r := range p.K {
		for s := range p.L {
			g.Reset()
			_, _ = g.Write(ρ[:])
			_, _ = g.Write([]byte{byte(s), byte(r)})
			for rest := a[r*p.L+s][:]; len(rest) > 0; {
				_, _ = g.Read(block[:])
				rest = keepBelowQ(rest, block[:])
			}
		}
	}
	return a
}

// keepBelowQ fills dst with those three-byte candidates of b that are below q
// (FIPS 204, Algorithm 14) and returns the part of dst still to fill. Its time
// depends on the discarded candidates only.
func keepBelowQ(dst []Element, b []byte) []Element {
	for ; len(b) >= 3 && len(dst) > 0; b = b[3:] {
		if x := Element(b[0]) | Element(b[1])<<8 | Element(b[2]&0x7f)<<16; x < Q {
			dst[0], dst = x, dst[1:]
		}
	}
	return dst
}

// Uniform fills dst with coefficients uniform modulo q, drawn from rand by
// rejection and so without bias.
func Uniform[T Scalable](dst []T, rand io.Reader) error {
	buf := make([]byte, 4*PolySize)
	defer clear(buf)
	for rest := Flat(dst); len(rest) > 0; {
		b := buf[:min(len(buf), ElementSize*len(rest))]
		if _, err := io.ReadFull(rand, b); err != nil {
			return fmt.Errorf("reading randomness: %w", err)
		}
		rest = keepBelowQ(rest, b)
	}
	return nil
}

// rejBoundedPoly samples a polynomial of ExpandS (FIPS 204, Algorithms 31 and
// 15). Its time depends on the discarded half-bytes only.
func (p *Params) rejBoundedPoly(a *Poly, ρPrime []byte, index int) {
	h := newH(ρPrime, []byte{byte(index), 0})
	defer h.Reset()
	var block [shake256Rate]byte
	defer clear(block[:])
	for j := 0; j < N; {
		squeeze(h, block[:])
		for i := 0; i < 2*len(block) && j < N; i++ {
			b := int32(block[i>>1]>>(4*(i&1))) & 15
			switch {
			case p.Eta == 2 && b < 15:
				a[j] = FromInt(2 - (b - 5*(b*205>>10))) // 2 − b mod 5
				j++
			case p.Eta == 4 && b < 9:
				a[j] = FromInt(4 - b)
				j++
			}
		}
	}
}

// ExpandMask sets y, of length ℓ, to the nonce of FIPS 204, Algorithm 34:
// uniform in (−γ1, γ1]. Attempt number n of a signature has κ = n·ℓ.
func (p *Params) ExpandMask(y []Poly, seed *[64]byte, κ int) {
	sameLength(len(y), p.L)
	var inputs [maxL][64 + 2]byte
	var outputs [maxL][N / 8 * 20]byte
	var in, out [maxL][]byte
	for r := range y {
		copy(inputs[r][:], seed[:])
		binary.LittleEndian.PutUint16(inputs[r][64:], uint16(κ+r))
		in[r], out[r] = inputs[r][:], outputs[r][:packedSize(p.ZBits())]
	}
	shake.Each(out[:p.L], in[:p.L])
	for r := range y {
		bitUnpack(y[r:r+1], out[r], p.Gamma1, p.ZBits())
	}
	clear(inputs[:])
	clear(outputs[:])
}

// sampleInBall is FIPS 204, Algorithm 29. c̃ is public: here the w1 of every
// attempt is, rejected or not.
func (p *Params) sampleInBall(c *Poly, cTilde []byte) {
	h := newH(cTilde)
	var block [shake256Rate]byte
	squeeze(h, block[:])
	signs, next := binary.LittleEndian.Uint64(block[:]), 8
	for i := N - p.Tau; i < N; {
		if next == len(block) {
			squeeze(h, block[:])
			next = 0
		}
		j := int(block[next])
		next++
		if j <= i {
			c[i] = c[j]
			c[j] = FromInt(1 - 2*int32(signs&1))
			signs >>= 1
			i++
		}
	}
}
