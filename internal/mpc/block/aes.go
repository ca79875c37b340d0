package block

import (
	"crypto/aes"
	"crypto/cipher"
)

// A schedule is the round keys of AES-128.
type schedule [11]Block

// An aesKey has round keys where there are kernels, and a cipher elsewhere.
type aesKey struct {
	rounds schedule
	cipher cipher.Block
}

func (k *aesKey) set(seed Block) {
	if !expandKeyKernel(&k.rounds, seed) {
		k.cipher = newCipher(seed)
	}
}

func newCipher(seed Block) cipher.Block {
	key := seed.Append(nil)
	defer clear(key)
	c, err := aes.NewCipher(key)
	if err != nil {
		panic(err) // a block has the length of an AES-128 key
	}
	return c
}

// encrypt replaces v[0] by its encryption.
func encrypt(c cipher.Block, v []Block) {
	b := Bytes(v[:1])
	c.Encrypt(b, b)
}

// plus returns a with n added to its low word.
func (a Block) plus(n int) Block { return Block{a.Lo + uint64(n), a.Hi} }

// counterMode sets dst[i] to the encryption of start + i.
func counterMode(c cipher.Block, dst []Block, start Block) {
	for i := range dst {
		dst[i] = start.plus(i)
		encrypt(c, dst[i:])
	}
}

// A PRG expands a seed into the stream AES_seed(0), AES_seed(1), ….
type PRG struct {
	key  aesKey
	next Block
}

// NewPRG returns the generator for seed.
func NewPRG(seed Block) *PRG {
	g := new(PRG)
	g.key.set(seed)
	return g
}

// At sets dst[i] = AES_seed(start + i), where i is added to start.Lo. It does
// not move the stream, and is safe for concurrent use. The stream is the part
// where start.Hi is 0.
func (g *PRG) At(dst []Block, start Block) {
	if !counterModeKernel(&g.key.rounds, dst, start) {
		counterMode(g.key.cipher, dst, start)
	}
}

// Blocks fills dst from the stream.
func (g *PRG) Blocks(dst []Block) {
	g.At(dst, g.next)
	g.next = g.next.plus(len(dst))
}

// Block returns the next block of the stream.
func (g *PRG) Block() Block {
	var b [1]Block
	defer clear(b[:])
	g.Blocks(b[:])
	return b[0]
}

// Read fills p from the stream, and drops the rest of the last block that it
// uses. It never fails.
func (g *PRG) Read(p []byte) (int, error) {
	buf := make([]Block, min(128, (len(p)+Size-1)/Size))
	defer clear(buf)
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
