// Package shake is SHAKE-256 (FIPS 202). It is crypto/sha3, except on processors
// with AVX-512, whose 32 registers hold the whole state of four sponges.
package shake

import (
	"crypto/sha3"
	"crypto/subtle"
	"encoding/binary"
)

// Rate is the size of a block. Whole blocks waste no permutation.
const Rate = 136

// A Hash is one sponge. The zero value is ready to use, and a copy goes on by itself.
type Hash struct {
	portable sha3.SHAKE // the whole state unless vector is set

	state     [200]byte
	used      int // bytes of the present block
	squeezing bool
}

// Write absorbs p, and never fails. It must not follow Read.
func (h *Hash) Write(p []byte) (int, error) {
	if !vector {
		return h.portable.Write(p)
	}
	if h.squeezing {
		panic("shake: Write after Read")
	}
	for rest := p; len(rest) > 0; {
		if h.used == 0 && len(rest) >= Rate {
			absorb(&h.state, &rest[0], len(rest)/Rate)
			rest = rest[len(rest)-len(rest)%Rate:]
			continue
		}
		n := subtle.XORBytes(h.state[h.used:Rate], h.state[h.used:Rate], rest)
		if h.used, rest = h.used+n, rest[n:]; h.used == Rate {
			h.permute()
		}
	}
	return len(p), nil
}

// Read squeezes len(p) bytes, and never fails.
func (h *Hash) Read(p []byte) (int, error) {
	if !vector {
		return h.portable.Read(p)
	}
	if !h.squeezing {
		pad(h.state[:Rate], h.used)
		h.used, h.squeezing = Rate, true
	}
	for rest := p; len(rest) > 0; {
		if h.used == Rate {
			h.permute()
		}
		n := copy(rest, h.state[h.used:Rate])
		h.used, rest = h.used+n, rest[n:]
	}
	return len(p), nil
}

// Reset wipes the state, and begins again.
func (h *Hash) Reset() { *h = Hash{} }

var zeros [Rate]byte

func (h *Hash) permute() {
	absorb(&h.state, &zeros[0], 1)
	h.used = 0
}

// pad ends an input of n bytes with SHAKE's suffix and pad10*1.
func pad(block []byte, n int) {
	block[n] ^= 0x1f
	block[Rate-1] ^= 0x80
}

const ways = 4

// Each sets out[i] to the hash of in[i], several at a time. Every input is shorter
// than Rate, and the outputs have one length, which is a multiple of 8.
func Each(out, in [][]byte) {
	for vector && len(in) > 1 {
		n := min(len(in), ways)
		sideBySide(out[:n], in[:n])
		out, in = out[n:], in[n:]
	}
	for i := range in {
		var h Hash
		_, _ = h.Write(in[i])
		_, _ = h.Read(out[i])
		h.Reset()
	}
}

func sideBySide(out, in [][]byte) {
	var state [25][ways]uint64
	for way := range in {
		var block [Rate]byte
		pad(block[:], copy(block[:], in[way]))
		for i := range Rate / 8 {
			state[i][way] = binary.LittleEndian.Uint64(block[8*i:])
		}
		clear(block[:])
	}
	for at := 0; at < len(out[0]); at += Rate {
		permuteFour(&state)
		for way := range out {
			block := out[way][at:]
			for i := range min(len(block), Rate) / 8 {
				binary.LittleEndian.PutUint64(block[8*i:], state[i][way])
			}
		}
	}
	clear(state[:])
}
