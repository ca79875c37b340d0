package engine

import (
	"slices"

	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
)

// A Proof is one linear proof from every party to every other, with steps 1 to
// 3 done. It serves one [Claim].
type Proof struct {
	*secret
	over  []Reservation
	bits  int
	pairs []pair // by peer
	next  int    // the step that the next flight carries; 0 before the claim
}

// A pair is this party's two roles toward one peer.
type pair struct {
	prover   *proof.Prover
	verifier *proof.Verifier
	message  []byte // for the next flight
	received []byte // from the peer, for a later step
}

// The online steps of a proof.
const (
	proofCommit = 4
	proofReveal = 5
	proofSalt   = 6
)

var proofMessageSize = [...]int{proofCommit: proof.CommitSize, proofReveal: proof.RevealSize, proofSalt: proof.SaltSize}

// Wipe erases a proof that will not be used. Once claimed, a proof runs to its
// end and erases itself.
func (p *Proof) Wipe() {
	p.engine.mu.Lock()
	defer p.engine.mu.Unlock()
	if p.next == 0 {
		p.wipe()
	}
}

// ProofBits returns the number of random bits that preparing a proof takes.
func ProofBits(parties int) int { return 2 * proof.FreshBits * parties }

// ProofBytes returns the memory that a proof over that many bits of each party
// takes at one party, without its reservations.
func ProofBytes(parties, bits int) int64 { return int64(parties-1) * proof.Bytes(bits) }

// eachPair calls task, in parallel, for the index of each proof and each peer.
func (e *Engine) eachPair(proofs []*Proof, task func(i, peer int) error) error {
	return parallel(len(proofs)*len(e.peers), func(k int) error {
		return task(k/len(e.peers), e.peers[k%len(e.peers)])
	})
}

// A Claim says what each party proves about its Privates in a prepared proof.
type Claim struct {
	Proof *Proof
	// Statements is indexed by prover. A statement's map gets one vector for
	// each reservation of the proof, in their order.
	Statements []proof.Statement
}

// Prove starts steps 4 to 6 of the claims, whose Privates must be assigned. It
// sends nothing: the messages travel with the next three flights, of whichever
// calls, and a false claim makes one of those fail. No output comes before the
// last of them. The Privates may be wiped once Prove returns.
func (e *Engine) Prove(claims ...Claim) error {
	return e.do(func() error {
		proofs, words := make([]*Proof, len(claims)), make([][][]proof.Word, len(claims))
		for i, claim := range claims {
			p := claim.Proof
			if p == nil || !p.usable(e) || p.next != 0 {
				return misuse("a proof is used twice, erased, or not of this run")
			}
			if len(claim.Statements) != e.Parties() {
				return misuse("%d statements for %d parties", len(claim.Statements), e.Parties())
			}
			var err error
			if words[i], err = e.wordsOf(p); err != nil {
				return err
			}
			proofs[i], p.next = p, proofCommit
		}
		e.proving = append(e.proving, proofs...)
		return e.eachPair(proofs, func(i, peer int) (err error) {
			p, statements := &proofs[i].pairs[peer], claims[i].Statements
			if p.message, err = p.prover.Commit(words[i][e.Self()], statements[e.Self()]); err != nil {
				return err
			}
			return p.verifier.Expect(words[i][peer], statements[peer])
		})
	})
}

// wordsOf returns, by prover, the f of every Private in p.
func (e *Engine) wordsOf(p *Proof) ([][]proof.Word, error) {
	words := make([][]proof.Word, e.Parties())
	for _, r := range p.over {
		for owner, private := range r {
			word := proof.Word{Lanes: private.lanes()}
			for _, s := range private.wires {
				if s.masked == nil {
					return nil, misuse("a proof covers a private value that is not assigned yet")
				}
				word.F = append(word.F, s.masked)
			}
			words[owner] = append(words[owner], word)
		}
	}
	return words, nil
}

// proofMessagesSize returns what the running proofs add to each frame.
func (e *Engine) proofMessagesSize() int {
	size := 0
	for _, p := range e.proving {
		size += proofMessageSize[p.next]
	}
	return size
}

func (e *Engine) appendProofMessages(frame []byte, to int) []byte {
	for _, p := range e.proving {
		frame = append(frame, p.pairs[to].message...)
	}
	return frame
}

// advanceProofs takes each peer's messages of one flight, and makes the next.
func (e *Engine) advanceProofs(messages []reader) error {
	if len(e.proving) == 0 {
		return nil
	}
	arrived := make([][][]byte, len(e.proving))
	for i, p := range e.proving {
		arrived[i] = make([][]byte, e.Parties())
		for _, from := range e.peers {
			arrived[i][from] = messages[from].bytes(proofMessageSize[p.next])
		}
	}
	if err := e.eachPair(e.proving, func(i, peer int) error {
		return e.proving[i].pairs[peer].advance(e.proving[i].next, arrived[i][peer])
	}); err != nil {
		return err
	}
	e.proving = slices.DeleteFunc(e.proving, func(p *Proof) bool {
		if p.next++; p.next > proofSalt {
			p.wipe()
		}
		return p.next > proofSalt
	})
	return nil
}

func (p *pair) advance(step int, message []byte) error {
	switch step {
	case proofCommit:
		p.received, p.message = slices.Clone(message), p.verifier.Reveal()
	case proofReveal:
		if err := p.prover.CheckReveal(message); err != nil {
			return err
		}
		p.message = p.prover.Salt()
	case proofSalt:
		return p.verifier.Verify(p.received, message)
	}
	return nil
}
