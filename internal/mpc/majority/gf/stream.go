package gf

import (
	"crypto/aes"
	"crypto/cipher"
)

// A schedule is the round keys of AES-256.
type schedule [15 * aes.BlockSize]byte

// A Stream is the words of AES-256 in counter mode, from counter 0. It has round
// keys where there are kernels, and the standard library's stream elsewhere.
type Stream struct {
	keys    schedule
	counter uint64
	ahead   Row // its last unused words come next
	unused  int
	ctr     cipher.Stream
}

// NewStream returns the stream for a key, which must serve no other.
func NewStream(key *[32]byte) *Stream {
	s := new(Stream)
	if !expandKeyKernel(&s.keys, key) {
		c, err := aes.NewCipher(key[:])
		if err != nil {
			panic(err) // the key has the length of an AES-256 key
		}
		s.ctr = cipher.NewCTR(c, make([]byte, aes.BlockSize))
	}
	return s
}

// Add XORs the next words of the stream into v.
func (s *Stream) Add(v []uint64) {
	if s.ctr != nil {
		s.ctr.XORKeyStream(Bytes(v), Bytes(v))
		return
	}
	for len(v) > 0 {
		n := min(len(v), s.unused)
		switch {
		case n > 0:
			XOR(v[:n], v, s.ahead[RowWords-s.unused:])
			s.unused -= n
		case len(v) >= RowWords:
			n = len(v) / RowWords * RowWords
			s.addRows(v[:n])
		default:
			s.ahead, s.unused = Row{}, RowWords
			s.addRows(s.ahead[:])
		}
		v = v[n:]
	}
}

func (s *Stream) addRows(v []uint64) {
	counterModeKernel(v, &s.keys, s.counter)
	s.counter += uint64(len(v) / 2)
}

// Wipe erases the key, or drops it where the standard library holds it. The stream
// must not be used again.
func (s *Stream) Wipe() { *s = Stream{} }
