package gf

import (
	"crypto/aes"
	"crypto/cipher"
)

// A Stream is the words of AES-256 in counter mode, from counter 0.
type Stream struct{ ctr cipher.Stream }

// NewStream returns the stream for a key, which must serve no other.
func NewStream(key *[32]byte) *Stream {
	c, err := aes.NewCipher(key[:])
	if err != nil {
		panic(err) // the key has the length of an AES-256 key
	}
	return &Stream{cipher.NewCTR(c, make([]byte, aes.BlockSize))}
}

// Add XORs the next words of the stream into v.
func (s *Stream) Add(v []uint64) { s.ctr.XORKeyStream(Bytes(v), Bytes(v)) }

// Wipe drops the key.
func (s *Stream) Wipe() { *s = Stream{} }
