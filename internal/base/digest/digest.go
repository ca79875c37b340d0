// Package digest is the one hash of the protocols: SHAKE-256 over a purpose tag
// and length-prefixed fields, so that no two inputs share an encoding.
package digest

import (
	"crypto/subtle"
	"encoding/binary"
	"encoding/hex"
	"fmt"

	"github.com/quorate/quorate/internal/base/shake"
)

// Size is the length of a Digest in bytes.
const Size = 32

// A Digest is a hash value. Its text form is hexadecimal.
type Digest [Size]byte

// Of hashes fields under tag.
func Of(tag string, fields ...[]byte) Digest {
	h := New(tag)
	for _, f := range fields {
		h.Bytes(f)
	}
	return h.Sum()
}

// Equal compares two digests in constant time.
func (d Digest) Equal(other Digest) bool { return subtle.ConstantTimeCompare(d[:], other[:]) == 1 }

func (d Digest) String() string { return hex.EncodeToString(d[:]) }

// Short is the first 64 bits, to tell digests apart in a message. It is too
// short to confirm one by.
func (d Digest) Short() string { return hex.EncodeToString(d[:8]) }

// MarshalText implements [encoding.TextMarshaler].
func (d Digest) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, d[:]), nil }

// UnmarshalText reads hexadecimal in either letter case.
func (d *Digest) UnmarshalText(text []byte) error {
	b, err := hex.AppendDecode(nil, text)
	if err != nil || len(b) != Size {
		return fmt.Errorf("a digest is %d hexadecimal digits", 2*Size)
	}
	copy(d[:], b)
	return nil
}

// A Hasher absorbs fields one by one. Sum or Read ends the input.
type Hasher struct{ xof shake.Hash }

// New starts a hash for the purpose that tag names.
func New(tag string) *Hasher {
	return new(Hasher).String("quorate/1").String(tag)
}

// Bytes absorbs b after its length, as 8 big-endian bytes.
func (h *Hasher) Bytes(b []byte) *Hasher {
	var length [8]byte
	binary.BigEndian.PutUint64(length[:], uint64(len(b)))
	_, _ = h.xof.Write(length[:]) // absorbing cannot fail
	_, _ = h.xof.Write(b)
	return h
}

// String absorbs s as a field.
func (h *Hasher) String(s string) *Hasher { return h.Bytes([]byte(s)) }

// Uint absorbs v as a field of 8 big-endian bytes.
func (h *Hasher) Uint(v uint64) *Hasher {
	var b [8]byte
	binary.BigEndian.PutUint64(b[:], v)
	return h.Bytes(b[:])
}

// Digest absorbs d as a field.
func (h *Hasher) Digest(d Digest) *Hasher { return h.Bytes(d[:]) }

// Sum returns the digest and wipes the state.
func (h *Hasher) Sum() Digest {
	var d Digest
	_, _ = h.xof.Read(d[:]) // squeezing cannot fail
	h.Wipe()
	return d
}

// Read squeezes output of any length. It never fails.
func (h *Hasher) Read(p []byte) (int, error) { return h.xof.Read(p) }

// Wipe clears the state. Call it after Read when the input was secret.
func (h *Hasher) Wipe() { h.xof.Reset() }
