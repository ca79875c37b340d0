package proof

import (
	"encoding/binary"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
)

// A Verifier is V's side of one proof from one prover.
type Verifier struct {
	setup      Setup
	n          int
	oneTimeKey block.Block // Δ'
	keyTag     block.Block // on its MACs
	χ          challenge
	rows       matrix // K'
	α          [copies]uint32
	a          vector
	store      []block.Block // of a
	image      []byte        // R·a + v⊗α
}

// NewVerifier starts a proof. It reads the setup's vectors until CheckResponse
// returns.
func NewVerifier(s Setup) *Verifier {
	tag := s.Reveal.Tag(s.Verifier, s.Prover)
	tag.Add(s.OneTimeKey.MAC[s.Prover])
	return &Verifier{setup: s, n: s.Bits.N, oneTimeKey: s.OneTimeKey.Bits.Blocks()[0], keyTag: tag.Sum}
}

// Challenge takes the prover's columns, and only then writes a seed for the χ_k.
func (v *Verifier) Challenge(out, columns []byte) {
	s := &v.setup
	v.rows = block.Make(extendedRows(v.n))
	seeds, u := s.baseSeeds(s.OneTimeKey.MAC[s.Prover], block.Block{}), block.View(columns)
	column := make([]block.Block, len(v.rows)/κ)
	selected := block.NewBits(len(column))
	defer clear(column)
	defer clear(selected)
	for j := range κ {
		// Column j takes its correction if bit j of Δ' is set.
		for i := range selected {
			selected[i] = -v.oneTimeKey.Bit(j)
		}
		s.expand(column, j, &seeds[j])
		block.XORIf(column, column, u[j*len(column):], selected)
		v.rows.setColumn(j, column)
	}
	seed := block.Random()
	v.χ = newChallenge(seed, len(v.rows))
	copy(out, seed.Append(nil))
}

// CheckResponse checks every column against the hash of the prover's bits, and
// that hash against the main MACs.
func (v *Verifier) CheckResponse(message []byte) error {
	s := &v.setup
	defer s.forgetVectors()
	response := block.View(message)
	hash, mac, columns := response[0], response[1], response[2:]

	hashes := v.rows.hashAndTranspose(v.χ)
	defer clear(hashes[:])
	var wrong uint64
	for j, h := range &hashes {
		sum := h.XOR(columns[j]).XOR(hash.If(v.oneTimeKey.Bit(j)))
		wrong |= sum.Lo | sum.Hi
	}
	if wrong != 0 {
		return abort.New(CheckColumns, s.Prover)
	}
	key := v.χ.hashMACs(s.Pads.Key[s.Prover], s.Bits.Key[s.Prover])
	if !mac.Equal(key.XOR(hash.Mul(s.Key.Δ))) {
		return abort.New(CheckTie, s.Prover)
	}
	return nil
}

// Differences draws α, and writes d_k = a_k + α − H(k, K'_k ⊕ Δ') for every k,
// where a_k = H(k, K'_k).
func (v *Verifier) Differences(out []byte) {
	reduce(vector{v.α[0:1], v.α[1:2], v.α[2:3]}, []block.Block{block.Random()})
	v.store = block.Make(vectorBlocks(v.n))
	v.a = vectorIn(v.store, v.n)
	hasher := v.setup.newRowHasher()
	defer hasher.wipe()
	for start := 0; start < v.n; start += chunk {
		for c, a := range hasher.hash(v.rows[κ:κ+v.n], start, block.Block{}) {
			copy(v.a[c][start:], a)
		}
		for c, other := range hasher.hash(v.rows[κ:κ+v.n], start, v.oneTimeKey) {
			difference(other, v.a[c][start:], v.α[c])
			copy(out[4*(c*v.n+start):], encoding(other))
		}
	}
	v.rows.free()
	v.χ = nil
}

// Expect fixes the statement. The prover must commit to
// R·diag(1 − 2f)·a + (v − R·f)⊗α, so where f_k is 1 the key is −a_k − α.
func (v *Verifier) Expect(words []Word, s Statement) (err error) {
	v.image = make([]byte, 0, 4*copies*len(s.Want))
	for c, a := range v.a {
		if v.image, err = s.appendImage(v.image, words, a, sub(0, v.α[c]), v.α[c]); err != nil {
			return err
		}
	}
	return nil
}

// Reveal returns Δ', the tag on its MACs, and α. It may be sent only after the
// prover's commitment has arrived.
func (v *Verifier) Reveal() []byte {
	message := v.keyTag.Append(v.oneTimeKey.Append(make([]byte, 0, RevealSize)))
	for _, α := range v.α {
		message = binary.LittleEndian.AppendUint32(message, α)
	}
	return message
}

// Verify checks that the commitment opens, with salt, to what Expect computed.
func (v *Verifier) Verify(commitment, salt []byte) error {
	if !v.setup.commitment(salt, v.image).Equal(digest.Digest(commitment)) {
		return abort.New(CheckRelation, v.setup.Prover)
	}
	return nil
}

// Wipe erases the verifier's secrets.
func (v *Verifier) Wipe() {
	v.rows.free()
	clear(v.image)
	block.Free(&v.store)
	*v = Verifier{}
}
