// Package prooftest runs one linear proof on dealt bits, with no engine and no
// connection. Only tests import it.
package prooftest

import (
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/gates"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
)

// A Message names one of the proof's messages.
type Message int

// The messages, in their order.
const (
	Columns Message = iota
	Challenge
	Response
	Differences
	Commitment
	Reveal
	Salt
	Messages
)

// A Case is one proof from party 0 to party 1, about one word.
type Case struct {
	Prover, Verifier proof.Setup
	Word             proof.Word
	Statement        proof.Statement
}

// New returns the proof that the numbers r ⊕ f have the sum that they do have.
// Both hold width wires of lanes bits, end to end.
func New(r, f block.Bits, width, lanes int) *Case {
	dealer := block.NewPRG(block.Block{Lo: 1})
	keys := [2]auth.Key{auth.NewKey(0, 2, dealer.Block()), auth.NewKey(1, 2, dealer.Block())}
	deal := func(owner int, bits block.Bits, n int) (views [2]auth.Vec) {
		other := 1 - owner
		views[owner], views[other] = keys[owner].NewVec(n), keys[other].NewVec(n)
		copy(views[owner].Bits, bits)
		dealer.Blocks(views[other].Key[owner])
		block.XORConstIf(views[owner].MAC[other], views[other].Key[owner], keys[other].Δ, bits)
		return views
	}
	fresh := block.NewBits(2 * proof.FreshBits)
	dealer.Bits(fresh)
	bits, pads, oneTimeKey := deal(0, r, width*lanes), deal(0, fresh[:2], proof.FreshBits), deal(1, fresh[2:], proof.FreshBits)
	setup := func(i int) proof.Setup {
		return proof.Setup{
			Key: &keys[i], Prover: 0, Verifier: 1, Bits: bits[i], Pads: pads[i], OneTimeKey: oneTimeKey[i],
			Base: gates.Tweak{Serial: 1}, Reveal: gates.Tweak{Serial: 2}, Rows: gates.Tweak{Serial: 3},
		}
	}

	c := &Case{Prover: setup(0), Verifier: setup(1), Word: proof.Word{Lanes: lanes}}
	var sum uint64
	for k := range width {
		wire := block.NewBits(lanes)
		block.CopyBits(wire, 0, f, k*lanes, lanes)
		c.Word.F = append(c.Word.F, wire)
		for i := k * lanes; i < (k+1)*lanes; i++ {
			sum += (r.Get(i) ^ f.Get(i)) << k
		}
	}
	c.Statement = proof.Statement{Map: sumOfLanes, Want: []uint32{uint32(sum % proof.Q)}}
	return c
}

func sumOfLanes(words [][]uint32) []uint32 {
	var sum uint64
	for _, x := range words[0] {
		sum += uint64(x)
	}
	return []uint32{uint32(sum % proof.Q)}
}

// Run runs the proof up to its first error. Each message passes through edit,
// which may change it in place.
func (c *Case) Run(edit func(Message, []byte)) error {
	p, v := proof.NewProver(c.Prover), proof.NewVerifier(c.Verifier)
	defer p.Wipe()
	defer v.Wipe()
	send := func(m Message, message []byte) []byte {
		edit(m, message)
		return message
	}
	n := c.Prover.Bits.N
	columns, seed := make([]byte, proof.ColumnsSize(n)), make([]byte, proof.ChallengeSize)
	response, differences := make([]byte, proof.ResponseSize), make([]byte, proof.DifferencesSize(n))
	p.Columns(columns)
	v.Challenge(seed, send(Columns, columns))
	p.Respond(response, send(Challenge, seed))
	if err := v.CheckResponse(send(Response, response)); err != nil {
		return err
	}
	v.Differences(differences)
	if err := p.TakeDifferences(send(Differences, differences)); err != nil {
		return err
	}
	words := []proof.Word{c.Word}
	if err := v.Expect(words, c.Statement); err != nil {
		return err
	}
	commitment, err := p.Commit(words, c.Statement)
	if err != nil {
		return err
	}
	commitment = send(Commitment, commitment)
	if err := p.CheckReveal(send(Reveal, v.Reveal())); err != nil {
		return err
	}
	return v.Verify(commitment, send(Salt, p.Salt()))
}

// ProverWork returns a function that does all of the prover's work, and nothing
// else, against the recorded messages of a verifier. It is for timing tests.
func (c *Case) ProverWork() (func() error, error) {
	var recorded [Messages][]byte
	if err := c.Run(func(m Message, message []byte) { recorded[m] = message }); err != nil {
		return nil, err
	}
	return func() error {
		p := proof.NewProver(c.Prover)
		defer p.Wipe()
		p.Columns(recorded[Columns])
		p.Respond(recorded[Response], recorded[Challenge])
		if err := p.TakeDifferences(recorded[Differences]); err != nil {
			return err
		}
		if _, err := p.Commit([]proof.Word{c.Word}, c.Statement); err != nil {
			return err
		}
		return p.CheckReveal(recorded[Reveal])
	}, nil
}
