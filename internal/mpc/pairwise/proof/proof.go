// Package proof is the linear proof: a prover P shows a verifier V that its
// authenticated bits b satisfy a public linear relation R·b = v over Z_q.
//
// It follows Jawurek, Kerschbaum and Orlandi (2013). V opens all its randomness
// before P answers, so whether P aborts tells V nothing about b. The steps are
// numbered as in docs/protocol/engine.md:
//
//	ahead, on random bits r           online, with b = r ⊕ f
//	1  NewProver, NewVerifier         4  Prover.Commit, Verifier.Expect
//	2  Prover.Columns                 5  Verifier.Reveal, Prover.CheckReveal
//	   Verifier.Challenge             6  Prover.Salt, Verifier.Verify
//	   Prover.Respond
//	   Verifier.CheckResponse
//	3  Verifier.Differences
//	   Prover.TakeDifferences
//
// The package only computes, for one ordered pair of parties and one proof. Its
// caller keeps the order of the steps, gives each messages and room of the
// stated sizes, and stops at the first error. The prover's work is
// constant-time in its bits.
package proof

import (
	"encoding/binary"
	"errors"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
)

// The checks of the proof, in the order in which they run.
const (
	// CheckColumns is that P extended the same bits in every column (step 2).
	CheckColumns abort.Check = "proof extension"
	// CheckTie is that these are P's authenticated bits (step 2).
	CheckTie abort.Check = "proof input MAC"
	// CheckKey is the MAC check on V's Δ' (step 5).
	CheckKey abort.Check = "proof key MAC"
	// CheckDifferences is that every d_k agrees with Δ' and α (step 5).
	CheckDifferences abort.Check = "proof differences"
	// CheckRelation is that P's commitment opens to R·a + v⊗α (step 6).
	CheckRelation abort.Check = "linear relation"
)

// κ is the number of base OTs, of bits in Δ', and of pad bits.
const κ = 128

// FreshBits is the number of random authenticated bits that each ordered pair
// takes for Δ', and again for the pads.
const FreshBits = κ

// The sizes in bytes of the messages that do not depend on the number of bits.
const (
	ChallengeSize = block.Size
	ResponseSize  = (κ + 2) * block.Size
	CommitSize    = digest.Size
	RevealSize    = 2*block.Size + 4*copies
	SaltSize      = 32
)

// ColumnsSize returns the size of the prover's first message, for n bits.
func ColumnsSize(n int) int { return extendedRows(n) * block.Size }

// DifferencesSize returns the size of the d_k, for n bits.
func DifferencesSize(n int) int { return 4 * copies * n }

// Bytes returns the memory that a Prover and a Verifier for n bits take
// together, between steps 3 and 4.
func Bytes(n int) int64 { return int64(ColumnsSize(n)) + 3*int64(DifferencesSize(n)) }

// A Setup is what one party brings to one proof. In each vector only one
// party's share counts.
type Setup struct {
	Key              *auth.Key
	Prover, Verifier int
	// Bits holds r as the prover's share.
	Bits auth.Vec
	// Pads holds FreshBits bits as the prover's share.
	Pads auth.Vec
	// OneTimeKey holds the FreshBits bits of Δ' as the verifier's share.
	OneTimeKey auth.Vec
	// Base, Reveal and Rows are the tweaks for the base OTs, the MACs on Δ' and
	// the hash H of step 3.
	Base, Reveal, Rows gates.Tweak
}

// A Word describes Width·Lanes of the proof's bits, as one number in each lane.
// They lie wire after wire, from the least significant.
type Word struct {
	Lanes int
	// F holds, for each wire, the public bits that turn r into b.
	F []block.Bits
}

// A Statement is the relation R·b = v.
type Statement struct {
	// Map is R. It gets one vector for each word of the proof, with the number
	// Σ 2^k·b_k mod Q in each lane, and may overwrite them. It must be linear
	// over Z_Q, return canonical values in new memory or in that of its
	// arguments, run in constant time, and be safe for concurrent use.
	Map func(words [][]uint32) []uint32
	// Want is v, with canonical values.
	Want []uint32
}

var errShape = errors.New("proof: the map's result and v differ in length")

// appendImage appends R·x + shift·v to out. Entry k of x is keys[k] where f_k
// is 0, and flip − keys[k] where it is 1.
func (s Statement) appendImage(out []byte, words []Word, keys []uint32, flip, shift uint32) ([]byte, error) {
	numbers := make([][]uint32, len(words))
	for i, w := range words {
		numbers[i] = make([]uint32, w.Lanes)
		defer clear(numbers[i])
		fold(numbers[i], keys, w.F, flip)
		keys = keys[len(w.F)*w.Lanes:]
	}
	image := s.Map(numbers)
	defer clear(image)
	if len(image) != len(s.Want) {
		return out, errShape
	}
	for i, x := range image {
		_, sum := divide(uint64(x) + uint64(shift)*uint64(s.Want[i]))
		out = binary.LittleEndian.AppendUint32(out, sum)
	}
	return out, nil
}

// commitment is the hash of step 4. It names its sender and its place in the run.
func (s *Setup) commitment(salt, image []byte) digest.Digest {
	return digest.New("linear proof").Uint(uint64(s.Prover)).Uint(uint64(s.Verifier)).
		Uint(s.Rows.Salt).Uint(s.Rows.Serial).Bytes(salt).Bytes(image).Sum()
}

// baseSeeds hashes the MACs or keys of Δ' into the seeds of the base OTs.
func (s *Setup) baseSeeds(x []block.Block, offset block.Block) *[κ]block.Block {
	seeds := new([κ]block.Block)
	block.Hash(seeds[:], x, offset, s.Base.Pair(s.Prover, s.Verifier))
	return seeds
}

// chunk is the number of rows that are hashed at a time, to stay in the cache.
const chunk = 1024

// A rowHasher computes H(k, x) in Z_q^3.
type rowHasher struct {
	tweak  block.Block
	blocks [chunk]block.Block
	digits [copies][chunk]uint32
}

func (s *Setup) newRowHasher() *rowHasher {
	return &rowHasher{tweak: s.Rows.Pair(s.Prover, s.Verifier)}
}

// hash returns H(k, rows[k] ⊕ offset) for up to chunk values of k from start,
// in memory that the next call overwrites.
func (h *rowHasher) hash(rows []block.Block, start int, offset block.Block) vector {
	blocks := h.blocks[:min(chunk, len(rows)-start)]
	block.Hash(blocks, rows[start:], offset, block.Block{Lo: h.tweak.Lo + uint64(start), Hi: h.tweak.Hi})
	var out vector
	for c := range out {
		out[c] = h.digits[c][:len(blocks)]
	}
	reduce(out, blocks)
	return out
}

func (h *rowHasher) wipe() { *h = rowHasher{} }

// forgetVectors lets go of the authenticated bits, once step 2 is over.
func (s *Setup) forgetVectors() { s.Bits, s.Pads, s.OneTimeKey = auth.Vec{}, auth.Vec{}, auth.Vec{} }
