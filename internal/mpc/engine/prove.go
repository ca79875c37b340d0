package engine

import (
	"context"
	"slices"

	"github.com/quorate/quorate/internal/mpc/auth"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/proof"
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
	received []byte // the peer's commitment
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

// PrepareProof runs steps 1 to 3 of one proof for each list of reservations, in
// four flights. These may or may not have been assigned, and may be in several
// proofs.
func (e *Engine) PrepareProof(ctx context.Context, over ...[]Reservation) ([]*Proof, error) {
	proofs := make([]*Proof, len(over))
	err := e.do(func() error {
		e.need(len(over)*ProofBits(e.Parties()), 0)
		for i := range over {
			bits, err := e.joinReservations(over[i])
			if err != nil {
				return err
			}
			defer bits.Wipe()
			fresh := e.key.NewVec(ProofBits(e.Parties()))
			defer fresh.Wipe()
			if err := e.source.Random(ctx, fresh); err != nil {
				return err
			}
			proofs[i] = e.newProof(over[i], bits, fresh)
		}
		for _, s := range aheadSteps {
			if err := e.runAheadStep(ctx, proofs, s); err != nil {
				return err
			}
		}
		return nil
	})
	return orNil(proofs, err)
}

// joinReservations returns one vector in which each party's share is the bits r
// of all its Privates.
func (e *Engine) joinReservations(over []Reservation) (auth.Vec, error) {
	total := 0
	for _, r := range over {
		if len(r) != e.Parties() {
			return auth.Vec{}, misuse("a reservation for %d of %d parties", len(r), e.Parties())
		}
		for owner, p := range r {
			if err := e.checkWires(p.wires); err != nil {
				return auth.Vec{}, err
			}
			if p.owner != owner || len(p.wires) != len(r[0].wires) || p.lanes() != r[0].lanes() {
				return auth.Vec{}, misuse("the parts of a reservation do not match")
			}
		}
		total += len(r[0].wires) * r[0].lanes()
	}
	if total == 0 {
		return auth.Vec{}, misuse("a proof over no bits")
	}
	bits, at := e.key.NewVec(total), 0
	for _, r := range over {
		for k, own := range r[e.Self()].wires {
			block.CopyBits(bits.Bits, at, own.random.Bits, 0, own.Lanes())
			for _, peer := range e.peers {
				copy(bits.MAC[peer][at:], own.random.MAC[peer])
				copy(bits.Key[peer][at:], r[peer].wires[k].random.Key[peer])
			}
			at += own.Lanes()
		}
	}
	return bits, nil
}

func (e *Engine) newProof(over []Reservation, bits, fresh auth.Vec) *Proof {
	p := &Proof{over: slices.Clone(over), bits: bits.N, pairs: make([]pair, e.Parties())}
	base, reveal, rows := e.nextTweak(), e.nextTweak(), e.nextTweak()
	// Of its share of fresh, a party uses part 2j as its Δ' against prover j,
	// and part 2j + 1 as its pads toward verifier j.
	part := func(i int) auth.Vec { return fresh.Slice(i*proof.FreshBits, (i+1)*proof.FreshBits) }
	setup := func(prover, verifier int) proof.Setup {
		return proof.Setup{
			Key: &e.key, Prover: prover, Verifier: verifier,
			Bits: bits, OneTimeKey: part(2 * prover), Pads: part(2*verifier + 1),
			Base: base, Reveal: reveal, Rows: rows,
		}
	}
	for _, peer := range e.peers {
		p.pairs[peer] = pair{prover: proof.NewProver(setup(e.Self(), peer)), verifier: proof.NewVerifier(setup(peer, e.Self()))}
	}
	p.secret = e.hold(func() {
		for _, peer := range e.peers {
			p.pairs[peer].prover.Wipe()
			p.pairs[peer].verifier.Wipe()
		}
		p.over, p.pairs = nil, nil
	})
	return p
}

// An aheadStep takes one peer's last message, and makes the next one for it.
type aheadStep struct {
	step   step // 0 if there is no next message
	size   func(bits int) int
	answer func(p *pair, received []byte) ([]byte, error)
}

var aheadSteps = []aheadStep{
	{stepColumns, proof.ColumnsSize, func(p *pair, _ []byte) ([]byte, error) {
		return p.prover.Columns(), nil
	}},
	{stepChallenge, fixed(proof.ChallengeSize), func(p *pair, columns []byte) ([]byte, error) {
		return p.verifier.Challenge(columns), nil
	}},
	{stepResponse, fixed(proof.ResponseSize), func(p *pair, seed []byte) ([]byte, error) {
		return p.prover.Respond(seed), nil
	}},
	{stepDifferences, proof.DifferencesSize, func(p *pair, response []byte) ([]byte, error) {
		if err := p.verifier.CheckResponse(response); err != nil {
			return nil, err
		}
		return p.verifier.Differences(), nil
	}},
	{answer: func(p *pair, differences []byte) ([]byte, error) {
		return nil, p.prover.TakeDifferences(differences)
	}},
}

func (e *Engine) runAheadStep(ctx context.Context, proofs []*Proof, s aheadStep) error {
	err := e.eachPair(proofs, func(i, peer int) (err error) {
		p := &proofs[i].pairs[peer]
		p.message, err = s.answer(p, p.received)
		p.received = nil
		return err
	})
	if err != nil || s.step == 0 {
		return err
	}
	size := 0
	for _, p := range proofs {
		size += s.size(p.bits)
	}
	bodies, err := e.flight(ctx, s.step, func(to int) []byte {
		frame := e.newFrame(size)
		for _, p := range proofs {
			frame = append(frame, p.pairs[to].message...)
		}
		return frame
	}, fixed(size))
	if err != nil {
		return err
	}
	for _, from := range e.peers {
		for _, p := range proofs {
			p.pairs[from].received = bodies[from].bytes(s.size(p.bits))
		}
	}
	return nil
}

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
