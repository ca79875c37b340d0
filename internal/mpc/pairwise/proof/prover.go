package proof

import (
	"crypto/rand"
	"encoding/binary"

	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
)

// A Prover is P's side of one proof to one verifier.
type Prover struct {
	setup Setup
	n     int
	keys  [κ]block.Block // on the bits of Δ'
	bits  block.Bits     // by row: the pads, r, and zeros
	rows  matrix         // M'
	m, d  vector
	store []block.Block // of m and d
	salt  [SaltSize]byte
}

// NewProver starts a proof. It reads the setup's vectors until Respond writes.
func NewProver(s Setup) *Prover {
	p := &Prover{setup: s, n: s.Bits.N, bits: block.NewBits(extendedRows(s.Bits.N))}
	copy(p.keys[:], s.OneTimeKey.Key[s.Verifier])
	block.CopyBits(p.bits, 0, s.Pads.Bits, 0, κ)
	block.CopyBits(p.bits, κ, s.Bits.Bits, 0, p.n)
	return p
}

// r returns the bits that the proof runs on.
func (p *Prover) r() block.Bits { return p.bits[κ/64:] }

// Columns writes the corrections that extend the base OTs on the prover's bits:
// for each column in turn, the sum of both seeds' streams and the bits.
func (p *Prover) Columns(out []byte) {
	s := &p.setup
	p.rows = block.Make(extendedRows(p.n))
	zeros, ones := s.baseSeeds(p.keys[:], block.Block{}), s.baseSeeds(p.keys[:], s.Key.Δ)
	column, u := make([]block.Block, len(p.rows)/κ), make([]block.Block, len(p.rows)/κ)
	defer clear(column)
	for j := range κ {
		s.expand(column, j, &zeros[j])
		s.expand(u, j, &ones[j])
		p.rows.setColumn(j, column)
		block.XOR(u, u, column)
		block.XOR(u, u, p.bits.Blocks())
		out = out[copy(out, block.Bytes(u)):]
	}
}

// Respond writes the hash of the bits, its MAC under the verifier's main key,
// and the hash of every column. The pads hide the first, and the verifier can
// compute the others from it.
func (p *Prover) Respond(out, seed []byte) {
	s := &p.setup
	χ := newChallenge(block.FromBytes(seed), len(p.rows))
	hash, mac := block.InnerProduct(p.bits.Blocks(), χ), χ.hashMACs(s.Pads.MAC[s.Verifier], s.Bits.MAC[s.Verifier])
	columns := p.rows.hashAndTranspose(χ)
	s.forgetVectors()
	copy(out, block.Bytes(append([]block.Block{hash, mac}, columns[:]...)))
}

// TakeDifferences reads the d_k, and computes m_k = H(k, M'_k) + r_k·d_k.
func (p *Prover) TakeDifferences(message []byte) error {
	p.store = block.Make(2 * vectorBlocks(p.n))
	p.m, p.d = vectorIn(p.store, p.n), vectorIn(p.store[vectorBlocks(p.n):], p.n)
	var tooLarge uint32
	for c, d := range p.d {
		copy(encoding(d), message[4*c*p.n:])
		for _, x := range d {
			tooLarge |= x | (Q - 1 - x)
		}
	}
	if tooLarge>>31 != 0 {
		return abort.New(abort.Malformed, p.setup.Verifier)
	}
	hasher := p.setup.newRowHasher()
	defer hasher.wipe()
	for start := 0; start < p.n; start += chunk {
		for c, h := range hasher.hash(p.rows[κ:κ+p.n], start, block.Block{}) {
			addIf(p.m[c][start:], h, p.d[c][start:], p.r()[start/64:])
		}
	}
	return nil
}

// Commit returns the salted commitment to R·diag(1 − 2f)·m.
func (p *Prover) Commit(words []Word, s Statement) ([]byte, error) {
	image := make([]byte, 0, 4*copies*len(s.Want))
	defer clear(image[:cap(image)])
	for _, m := range p.m {
		var err error
		if image, err = s.appendImage(image, words, m, 0, 0); err != nil {
			return nil, err
		}
	}
	rand.Read(p.salt[:])
	commitment := p.setup.commitment(p.salt[:], image)
	return commitment[:], nil
}

// CheckReveal checks the verifier's Δ' against its MACs, and every d_k against
// Δ' and α. Neither outcome depends on the prover's bits.
func (p *Prover) CheckReveal(message []byte) error {
	s := &p.setup
	oneTimeKey := block.FromBytes(message)
	block.XORConstIf(p.keys[:], p.keys[:], s.Key.Δ, block.Bits{oneTimeKey.Lo, oneTimeKey.Hi})
	tag := s.Reveal.Tag(s.Verifier, s.Prover)
	tag.Add(p.keys[:])
	if !tag.Sum.Equal(block.FromBytes(message[block.Size:])) {
		return abort.New(CheckKey, s.Verifier)
	}
	var α [copies]uint32
	for c := range α {
		if α[c] = binary.LittleEndian.Uint32(message[2*block.Size+4*c:]); α[c] >= Q {
			return abort.New(abort.Malformed, s.Verifier)
		}
	}

	hasher := s.newRowHasher()
	defer hasher.wipe()
	var wrong uint32
	for start := 0; start < p.n; start += chunk {
		for c, other := range hasher.hash(p.rows[κ:κ+p.n], start, oneTimeKey) {
			wrong |= mismatch(other, p.m[c][start:], p.d[c][start:], p.r()[start/64:], α[c])
		}
	}
	if wrong != 0 {
		return abort.New(CheckDifferences, s.Verifier)
	}
	return nil
}

// Salt returns the opening of the commitment. It may be sent only after
// CheckReveal has passed.
func (p *Prover) Salt() []byte { return p.salt[:] }

// Wipe erases the prover's secrets.
func (p *Prover) Wipe() {
	clear(p.bits)
	p.rows.free()
	block.Free(&p.store)
	*p = Prover{}
}
