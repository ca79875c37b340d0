package engine

import (
	"context"
	"slices"

	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
)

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
			defer bits.Free()
			fresh := e.key.NewVec(ProofBits(e.Parties()))
			defer fresh.Free()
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
		return e.eachPair(proofs, func(i, peer int) error {
			p := &proofs[i].pairs[peer]
			differences := p.received
			p.received = nil
			return p.prover.TakeDifferences(differences)
		})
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

// An aheadStep takes one peer's last message, and writes the next one for it.
type aheadStep struct {
	step   step
	size   func(bits int) int
	answer func(p *pair, out []byte) error
}

var aheadSteps = []aheadStep{
	{stepColumns, proof.ColumnsSize, func(p *pair, out []byte) error {
		p.prover.Columns(out)
		return nil
	}},
	{stepChallenge, fixed(proof.ChallengeSize), func(p *pair, out []byte) error {
		p.verifier.Challenge(out, p.received)
		return nil
	}},
	{stepResponse, fixed(proof.ResponseSize), func(p *pair, out []byte) error {
		p.prover.Respond(out, p.received)
		return nil
	}},
	{stepDifferences, proof.DifferencesSize, func(p *pair, out []byte) error {
		if err := p.verifier.CheckResponse(p.received); err != nil {
			return err
		}
		p.verifier.Differences(out)
		return nil
	}},
}

func (e *Engine) runAheadStep(ctx context.Context, proofs []*Proof, s aheadStep) error {
	starts := make([]int, len(proofs)+1) // of each proof's message in a body
	for i, p := range proofs {
		starts[i+1] = starts[i] + s.size(p.bits)
	}
	size, frames := starts[len(proofs)], make([][]byte, e.Parties())
	for _, to := range e.peers {
		frames[to] = e.newFrame(size)[:size]
	}
	if err := e.eachPair(proofs, func(i, peer int) error {
		return s.answer(&proofs[i].pairs[peer], frames[peer][starts[i]:starts[i+1]])
	}); err != nil {
		return err
	}
	bodies, err := e.flight(ctx, s.step, func(to int) []byte { return frames[to] }, fixed(size))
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
