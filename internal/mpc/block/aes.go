package block

import (
	"crypto/aes"
	"crypto/cipher"
)

// A PRG expands a seed into the stream AES_seed(0), AES_seed(1), ….
type PRG struct {
	key  cipher.Block
	next uint64
}

// NewPRG returns the generator for seed.
func NewPRG(seed Block) *PRG {
	key, _ := aes.NewCipher(seed.Append(nil))
	return &PRG{key: key}
}

// Blocks fills dst from the stream.
func (g *PRG) Blocks(dst []Block) {
	for i := range dst {
		dst[i] = Block{Lo: g.next}
		b := Bytes(dst[i : i+1])
		g.key.Encrypt(b, b)
		g.next++
	}
}

// Read fills p from the stream, and drops the rest of the last block that it
// uses. It never fails.
func (g *PRG) Read(p []byte) (int, error) {
	var buf [64]Block
	for rest := p; len(rest) > 0; {
		part := buf[:min(len(buf), (len(rest)+Size-1)/Size)]
		g.Blocks(part)
		rest = rest[copy(rest, Bytes(part)):]
	}
	return len(p), nil
}

// Bits fills dst from the stream.
func (g *PRG) Bits(dst Bits) { _, _ = g.Read(dst.Bytes()) }

// Wipe erases the seed.
func (g *PRG) Wipe() { *g = PRG{} }

var π, _ = aes.NewCipher([]byte("quorate/tccr/v1."))

// Hash sets dst[i] = H(tweak + i, src[i] ⊕ offset), where H(k, x) is
// π(π(x) ⊕ k) ⊕ π(x). The index i is added to tweak.Lo.
func Hash(dst, src []Block, offset, tweak Block) {
	for i := range dst {
		b := Bytes(dst[i : i+1])
		dst[i] = src[i].XOR(offset)
		π.Encrypt(b, b)
		y := dst[i]
		dst[i] = y.XOR(Block{tweak.Lo + uint64(i), tweak.Hi})
		π.Encrypt(b, b)
		dst[i] = dst[i].XOR(y)
	}
}
