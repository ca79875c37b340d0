package ot

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"

	"github.com/quorate/quorate/internal/base/digest"
)

const (
	kemQ         = 3329
	coefficients = 3 * 256
	elementSize  = coefficients * 12 / 8
)

// An element is the vector t̂ of an ML-KEM-768 key, as a member of the additive
// group in which Masny and Rindal mask it.
type element [coefficients]uint16

// decodeElement is ByteDecode12 of FIPS 203. It reports whether every
// coefficient is below q.
func decodeElement(b []byte) (e element, canonical bool) {
	var over uint16
	for i := range coefficients / 2 {
		lo, mid, hi := uint16(b[3*i]), uint16(b[3*i+1]), uint16(b[3*i+2])
		e[2*i], e[2*i+1] = lo|mid&15<<8, mid>>4|hi<<4
		over |= (kemQ - 1 - e[2*i]) | (kemQ - 1 - e[2*i+1])
	}
	return e, over>>15 == 0
}

// encode is ByteEncode12.
func (e *element) encode() []byte {
	b := make([]byte, 0, elementSize)
	for i := 0; i < coefficients; i += 2 {
		b = append(b, byte(e[i]&0xff), byte((e[i]>>8|e[i+1]<<4)&0xff), byte(e[i+1]>>4&0xff))
	}
	return b
}

// reduceOnce maps [0, 2q) to [0, q).
func reduceOnce(x uint16) uint16 {
	x -= kemQ
	return x + x>>15*kemQ
}

func (e *element) add(other *element) {
	for i := range e {
		e[i] = reduceOnce(e[i] + other[i])
	}
}

func (e *element) subtract(other *element) {
	for i := range e {
		e[i] = reduceOnce(e[i] + kemQ - other[i])
	}
}

// expandElement stretches seed with AES-256-CTR and reduces 128 bits to each
// coefficient. Rejection sampling would show the choice in its timing.
func expandElement(seed digest.Digest) *element {
	key, err := aes.NewCipher(seed[:])
	if err != nil {
		panic(err) // a digest has the length of an AES-256 key
	}
	stream := make([]byte, 16*coefficients)
	defer clear(stream)
	cipher.NewCTR(key, make([]byte, aes.BlockSize)).XORKeyStream(stream, stream)
	e := new(element)
	for i := range e {
		e[i] = reduceWide(stream[16*i:])
	}
	return e
}

// reduceWide returns 16 little-endian bytes mod q, without dividing.
func reduceWide(b []byte) uint16 {
	word := func(i int) uint64 { return uint64(binary.LittleEndian.Uint32(b[4*i:])) }
	x := word(0) + word(1)*(1<<32%kemQ) + word(2)*(1<<64%kemQ) + word(3)*(1<<96%kemQ) // below 2^46
	x = x&(1<<24-1) + x>>24*(1<<24%kemQ)                                              // below 2^35
	x -= x * (1 << 38 / kemQ) >> 38 * kemQ                                            // Barrett: below 2q
	return reduceOnce(uint16(x & 0xffff))
}
