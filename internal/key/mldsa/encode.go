package mldsa

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// ElementSize is the length of an Element as Pack writes it, and PolySize that
// of a polynomial.
const (
	ElementSize = 3
	PolySize    = N * ElementSize
)

const t1Bits = 23 - D

// Pack appends the coefficients of v to b, three little-endian bytes each.
// This is Quorate's encoding of shares and of t; FIPS 204 has none for them.
func Pack[T Scalable](b []byte, v []T) []byte {
	a := Flat(v)
	start, size := len(b), ElementSize*len(a)
	b = slices.Grow(b, size)[:start+size]
	pack(b[start:], a)
	return b
}

// Unpack fills dst from what Pack wrote. It refuses any other length, and any
// coefficient that is not below q.
func Unpack[T Scalable](dst []T, b []byte) error {
	a := Flat(dst)
	if len(b) != ElementSize*len(a) {
		return fmt.Errorf("vector of %d bytes, expected %d", len(b), ElementSize*len(a))
	}
	if unpack(a, b) != 0 {
		clear(a)
		return errors.New("vector has a coefficient that is not below q")
	}
	return nil
}

func packedSize(width int) int { return N / 8 * width }

// simpleBitPack appends v at width bits a coefficient (FIPS 204, Algorithm 16).
func simpleBitPack(b []byte, v []Poly, width int) []byte {
	b = slices.Grow(b, len(v)*packedSize(width))
	var acc uint64
	held := 0
	for _, x := range Flat(v) {
		acc |= uint64(x) << (held & 63)
		if held += width; held >= 32 {
			b = binary.LittleEndian.AppendUint32(b, uint32(acc))
			acc >>= 32
			held -= 32
		}
	}
	return b
}

// simpleBitUnpack fills v from the front of b and returns the rest of b
// (FIPS 204, Algorithm 18).
func simpleBitUnpack(v []Poly, b []byte, width int) []byte {
	var acc uint64
	held, mask, dst := 0, uint64(1)<<width-1, Flat(v)
	for i := range dst {
		if held < width {
			acc |= uint64(binary.LittleEndian.Uint32(b)) << (held & 63)
			b = b[4:]
			held += 32
		}
		dst[i] = Element(acc & mask)
		acc >>= width & 63
		held -= width
	}
	return b
}

// bitPack appends top − v at width bits a coefficient (FIPS 204, Algorithm 17).
func bitPack(b []byte, v []Poly, top, width int) []byte {
	b = slices.Grow(b, len(v)*packedSize(width))
	var flipped [1]Poly
	for i := range v {
		for j, x := range &v[i] {
			flipped[0][j] = Element(top).Sub(x)
		}
		b = simpleBitPack(b, flipped[:], width)
	}
	clear(flipped[:])
	return b
}

// bitUnpack undoes bitPack and returns the rest of b (FIPS 204, Algorithm 19).
func bitUnpack(v []Poly, b []byte, top, width int) []byte {
	b = simpleBitUnpack(v, b, width)
	a := Flat(v)
	for i, x := range a {
		a[i] = Element(top).Sub(x)
	}
	return b
}

// EncodeW1 appends the encoding of w1 to b (FIPS 204, Algorithm 28).
func (p *Params) EncodeW1(b []byte, w1 []Poly) []byte {
	sameLength(len(w1), p.K)
	return simpleBitPack(b, w1, p.W1Bits())
}

// A hint lists, for each row of w1, the positions of its ones in rising order.
type hint [][]byte

// appendHint is FIPS 204, Algorithm 20, for a hint of at most ω ones.
func (p *Params) appendHint(b []byte, h hint) []byte {
	y := make([]byte, p.Omega+p.K)
	index := 0
	for i, row := range h {
		index += copy(y[index:], row)
		y[p.Omega+i] = byte(index)
	}
	return append(b, y...)
}

var errHintEncoding = fmt.Errorf("%w: its hint is not in canonical form", ErrInvalidSignature)

// parseHint is FIPS 204, Algorithm 21. Each hint has one encoding only, or
// signatures would be malleable.
func (p *Params) parseHint(y []byte) (hint, error) {
	h := make(hint, p.K)
	start := 0
	for i := range h {
		end := int(y[p.Omega+i])
		if end < start || end > p.Omega {
			return nil, errHintEncoding
		}
		h[i] = y[start:end]
		for j := start + 1; j < end; j++ {
			if y[j-1] >= y[j] {
				return nil, errHintEncoding
			}
		}
		start = end
	}
	for _, padding := range y[start:p.Omega] {
		if padding != 0 {
			return nil, errHintEncoding
		}
	}
	return h, nil
}
