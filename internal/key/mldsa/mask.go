package mldsa

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
)

const (
	candidateSize = 4   // bytes of keystream for one candidate coefficient
	keystreamUnit = 256 // the keystream is made in multiples of this
)

// A Masker adds and subtracts pseudorandom vectors that are uniform modulo q.
//
// The vector named by a key and a stream number comes from AES-256-CTR, with
// the stream number in the first half of the big-endian counter block. Its
// coefficients are the low 23 bits of each little-endian 32-bit word, leaving
// out those that are not below q. The time taken depends on the words left out
// and on nothing else.
//
// The zero value is ready to use. It holds only scratch space, to be wiped.
type Masker struct {
	buf [maxK*N*candidateSize + keystreamUnit]byte
}

// Add sets dst = dst + PRF(key, stream).
func (m *Masker) Add(dst []NTTPoly, key *[32]byte, stream uint64) {
	m.apply(Flat(dst), key, stream, false)
}

// Sub sets dst = dst − PRF(key, stream).
func (m *Masker) Sub(dst []NTTPoly, key *[32]byte, stream uint64) {
	m.apply(Flat(dst), key, stream, true)
}

// Wipe erases what is left of the last vector.
func (m *Masker) Wipe() { clear(m.buf[:]) }

func (m *Masker) apply(dst []Element, key *[32]byte, stream uint64, subtract bool) {
	for block := uint64(0); len(dst) > 0; {
		// One spare unit nearly always covers the words left out.
		size := (candidateSize*len(dst) + keystreamUnit) &^ (keystreamUnit - 1)
		buf := m.buf[:min(size, len(m.buf))]
		keystream(buf, key, stream, block)
		block += uint64(len(buf) / aes.BlockSize)
		dst = sample(dst, buf, subtract)
	}
}

func keystreamGeneric(dst []byte, key *[32]byte, stream, block uint64) {
	c, err := aes.NewCipher(key[:])
	if err != nil {
		panic("mldsa: " + err.Error()) // the key has a valid length
	}
	var counter [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[:8], stream)
	binary.BigEndian.PutUint64(counter[8:], block)
	clear(dst)
	cipher.NewCTR(c, counter[:]).XORKeyStream(dst, dst)
}

// sampleGeneric works until stream or dst ends, and returns the rest of dst.
func sampleGeneric(dst []Element, stream []byte, subtract bool) (rest []Element) {
	for ; len(stream) >= candidateSize && len(dst) > 0; stream = stream[candidateSize:] {
		x := Element(binary.LittleEndian.Uint32(stream) & (1<<23 - 1))
		if x >= Q {
			continue
		}
		if subtract {
			dst[0] = dst[0].Sub(x)
		} else {
			dst[0] = dst[0].Add(x)
		}
		dst = dst[1:]
	}
	return dst
}
