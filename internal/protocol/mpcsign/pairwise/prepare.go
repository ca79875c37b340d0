package pairwise

import (
	"context"
	"slices"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/gadget"
)

// An attempt is a nonce, with all done that does not depend on the message. It
// answers one challenge.
type attempt struct {
	y  nonceShare
	w1 engine.Word

	// Respond's circuit and proof are made ahead, on room for every U_i and for
	// a copy of every σ_i.
	u, σ   engine.Reservation
	hasKey bool // σ is assigned
	plan   *engine.Plan
	proof  *engine.Proof
}

// A nonceShare is one party's additive share y_i of a nonce. It is never sent.
type nonceShare struct{ polys []mldsa.Poly }

func (y nonceShare) wipe() { clear(y.polys) }

// A draft is what Prepare holds of an attempt meanwhile.
type draft struct {
	*attempt
	r, yEdge, wEdge engine.Word
	yParts, vParts  engine.Reservation
}

// Prepare takes count attempts through steps 1 to 5, side by side.
func (s *signer) Prepare(ctx context.Context, count int, loaded mpcsign.Key) (attempts []mpcsign.Attempt, err error) {
	s.expect(s.attemptNeed().times(count))
	drafts := make([]*draft, count)
	for i := range drafts {
		drafts[i] = &draft{attempt: new(attempt)}
	}
	defer func() {
		for _, d := range drafts {
			slices.Concat(d.r, d.yEdge, d.wEdge).Wipe()
			slices.Concat(d.yParts, d.vParts).Wipe()
			if err != nil {
				d.y.wipe()
			}
		}
	}()
	for _, step := range []func(context.Context, []*draft) error{s.reserve, s.splitNonces, s.decomposeProducts, s.planResponses} {
		if err := step(ctx, drafts); err != nil {
			return nil, err
		}
	}
	for _, d := range drafts {
		attempts = append(attempts, d.attempt)
	}
	if loaded != nil {
		if err := s.e.Assign(ctx, copyKey(attempts, loaded.(*key))...); err != nil {
			return nil, err
		}
		for _, d := range drafts {
			d.σ.DropMACs()
		}
	}
	if err := s.e.Settle(ctx); err != nil {
		return nil, err
	}
	return attempts, nil
}

// reserve is step 1. It draws each nonce's bits r, and makes room for the private
// values.
func (s *signer) reserve(ctx context.Context, drafts []*draft) (err error) {
	for _, d := range drafts {
		if d.r, err = s.random(ctx, s.ZBits(), s.yLanes); err != nil {
			return err
		}
		for _, room := range []struct {
			parts        *engine.Reservation
			width, lanes int
		}{
			{&d.yParts, gadget.Width, s.yLanes},
			{&d.vParts, gadget.Width, s.wLanes},
			{&d.u, s.uBits, s.keyLanes},
			{&d.σ, s.σBits, s.keyLanes},
		} {
			if *room.parts, err = s.e.Reserve(ctx, room.width, room.lanes); err != nil {
				return err
			}
		}
	}
	return nil
}

// splitNonces is step 2. It turns each y = γ1 − r into additive shares modulo q.
// Every party but the last draws its share, and the circuit gives the last what
// is missing. The same circuit gives the edge of y, for step 4.
func (s *signer) splitNonces(ctx context.Context, drafts []*draft) error {
	var drawn, completed []engine.Assignment
	instances := make([]engine.Instance, len(drafts))
	for i, d := range drafts {
		share, err := randomLanes(s.yLanes)
		if err != nil {
			return err
		}
		defer clear(share)
		others := d.yParts[:s.last()]
		drawn = append(drawn, s.inputs(others, share)...)
		instances[i] = engine.Instance{Circuit: s.nonce, Inputs: slices.Concat(d.r, wiresOf(others, gadget.Width))}
	}
	if err := s.e.Assign(ctx, drawn...); err != nil {
		return err
	}
	outputs, err := s.e.Eval(ctx, instances...)
	if err != nil {
		return err
	}
	for i, d := range drafts {
		missing := outputs[i][:gadget.Width]
		defer missing.Wipe()
		d.yEdge = outputs[i][gadget.Width:]
		completed = append(completed, engine.Output(d.yParts[s.last()], missing))
	}
	if err := s.e.Assign(ctx, completed...); err != nil {
		return err
	}
	for _, d := range drafts {
		own, err := s.e.Value(d.yParts[s.e.Self()])
		if err != nil {
			return err
		}
		d.y = nonceShare{addToEach(polysOf(own), ownOffset(s.e, s.yOffset).Neg())}
		clear(own)
	}
	return nil
}

// scaledProduct returns m·A·y.
func (s *signer) scaledProduct(y []mldsa.Poly) []mldsa.Poly {
	v := make([]mldsa.Poly, s.K)
	s.pk.Mul(v, y)
	mldsa.Scale(v, v, mldsa.Element(s.M))
	return v
}

// productRelation maps (y_i, v_i) to v_i − m·A·y_i.
func (s *signer) productRelation(words [][]uint32) []uint32 {
	y, v := polysOf(words[0]), polysOf(words[1])
	product := s.scaledProduct(y)
	defer clear(y)
	defer clear(v)
	defer clear(product)
	mldsa.Sub(v, v, product)
	return lanesOf(v)
}

// decomposeProducts is steps 3 and 4. Each party inputs v_i = m·A·y_i and proves
// it. From their sum the circuit takes w1 and the edge of w0, which stay shared.
func (s *signer) decomposeProducts(ctx context.Context, drafts []*draft) error {
	over, instances := make([][]engine.Reservation, len(drafts)), make([]engine.Instance, len(drafts))
	for i, d := range drafts {
		over[i] = []engine.Reservation{d.yParts, d.vParts}
		instances[i] = engine.Instance{Circuit: s.decompose, Inputs: wiresOf(d.vParts, gadget.Width)}
	}
	proofs, err := s.e.PrepareProof(ctx, over...)
	if err != nil {
		return err
	}

	offset := gadget.DecomposeOffset(s.Params)
	var products []engine.Assignment
	for _, d := range drafts {
		v := addToEach(s.scaledProduct(d.y.polys), ownOffset(s.e, offset))
		values := lanesOf(v)
		clear(v)
		defer clear(values)
		products = append(products, s.inputs(d.vParts, values)...)
	}
	if err := s.e.Assign(ctx, products...); err != nil {
		return err
	}

	shift := s.productRelation([][]uint32{lanesOf(uniformPolys(s.L, s.yOffset)), lanesOf(uniformPolys(s.K, offset))})
	claimed := statements(s.productRelation, s.zeroImages(s.K), polysOf(shift))
	claims := make([]engine.Claim, len(drafts))
	for i := range claims {
		claims[i] = engine.Claim{Proof: proofs[i], Statements: claimed}
	}
	if err := s.e.Prove(claims...); err != nil {
		return err
	}
	outputs, err := s.e.Eval(ctx, instances...)
	if err != nil {
		return err
	}
	for i, d := range drafts {
		d.w1, d.wEdge = outputs[i][:s.W1Bits()], outputs[i][s.W1Bits():]
	}
	return nil
}

// planResponses is step 5, Respond's work that needs no challenge: its circuit's
// triples and garbled tables, and the first steps of its proof.
func (s *signer) planResponses(ctx context.Context, drafts []*draft) error {
	everyLane := make([]int, s.keyLanes)
	for i := range everyLane {
		everyLane[i] = i
	}
	over, instances := make([][]engine.Reservation, len(drafts)), make([]engine.Instance, len(drafts))
	for i, d := range drafts {
		var edge engine.Word
		for w := range d.yEdge {
			both, err := s.e.Gather(everyLane, d.yEdge[w], d.wEdge[w])
			if err != nil {
				return err
			}
			edge = append(edge, both)
		}
		defer edge.Wipe()
		over[i] = []engine.Reservation{d.σ, d.u}
		instances[i] = engine.Instance{Circuit: s.respond, Inputs: slices.Concat(edge, wiresOf(d.u, s.σBits))}
	}
	proofs, err := s.e.PrepareProof(ctx, over...)
	if err != nil {
		return err
	}
	plans, err := s.e.Plan(ctx, instances...)
	if err != nil {
		return err
	}
	for i, d := range drafts {
		d.proof, d.plan = proofs[i], plans[i]
		d.u.DropMACs()
	}
	return nil
}

// copyKey returns the assignments that give the attempts the σ_i of k, where
// they have none yet. A copy is an opening with a MAC check, never a party's word.
func copyKey(attempts []mpcsign.Attempt, k *key) []engine.Assignment {
	var copies []engine.Assignment
	for _, a := range attempts {
		if a := a.(*attempt); !a.hasKey {
			for party, σ := range k.σ {
				copies = append(copies, engine.Output(a.σ[party], σ.Wires()))
			}
			a.hasKey = true
		}
	}
	return copies
}

func (*attempt) IsAttempt() {}

func (a *attempt) Wipe() {
	a.y.wipe()
	a.w1.Wipe()
	a.u.Wipe()
	a.σ.Wipe()
	a.plan.Wipe()
	a.proof.Wipe()
}
