package pairwise

import (
	"context"
	"errors"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// A challenged attempt is one whose w1 is public.
type challenged struct {
	*attempt
	w1 []mldsa.Poly
	c  *mldsa.Challenge
}

// Respond is steps 1 to 4, for attempts side by side (FIPS 204, Algorithm 7, lines
// 15–33).
//
// The parties have confirmed μ to each other, so each is bound to it before any
// gives out its share of w1.
func (s *signer) Respond(ctx context.Context, attempts []mpcsign.Attempt, loaded mpcsign.Key, μ *[mldsa.MuSize]byte) (signature []byte, rejected int, err error) {
	defer func() {
		for _, a := range attempts {
			a.Wipe()
		}
	}()
	k := loaded.(*key)
	batch, err := s.challenge(ctx, attempts, μ)
	if err != nil {
		return nil, 0, err
	}
	if err := s.inputProducts(ctx, batch, k, copyKey(attempts, k)); err != nil {
		return nil, 0, err
	}

	// Step 3.
	plans, verdicts := make([]*engine.Plan, len(batch)), make(engine.Word, len(batch))
	for i, a := range batch {
		plans[i], verdicts[i] = a.plan, a.plan.Outputs()[0]
	}
	if err := s.e.Run(ctx, plans...); err != nil {
		return nil, 0, err
	}
	accepted, err := s.e.Open(ctx, labelAccept, verdicts...)
	if err != nil {
		return nil, 0, err
	}
	for i, a := range batch {
		if accepted[i].Lane(0) == 1 {
			if signature, err := s.openResponse(ctx, a, k); !errors.Is(err, mldsa.ErrRejected) {
				return signature, i, err
			}
		}
	}
	return nil, len(batch), nil
}

// challenge is the rest of step 1. It opens every w1, and derives its c.
func (s *signer) challenge(ctx context.Context, attempts []mpcsign.Attempt, μ *[mldsa.MuSize]byte) ([]challenged, error) {
	var wires engine.Word
	for _, a := range attempts {
		wires = append(wires, a.(*attempt).w1...)
	}
	planes, err := s.e.Open(ctx, labelW1, wires...)
	if err != nil {
		return nil, err
	}
	batch := make([]challenged, len(attempts))
	for i, a := range attempts {
		a := a.(*attempt)
		w1 := polysOf(circuit.Values(planes[i*len(a.w1):][:len(a.w1)], s.wLanes))
		batch[i] = challenged{attempt: a, w1: w1, c: s.Challenge(μ, w1)}
	}
	return batch, nil
}

// inputProducts is step 2. Each party inputs U_i = c·σ_i and proves it. The input
// is too narrow to hold two numbers of one residue modulo q, so the proof fixes
// U_i over the integers, and the low bits of all add up to c·s1 ‖ c·s2.
func (s *signer) inputProducts(ctx context.Context, batch []challenged, k *key, assignments []engine.Assignment) error {
	polys := s.L + s.K
	u := make([]mldsa.Poly, polys)
	defer clear(u)
	ηs := mldsa.Transformed(uniformPolys(1, mldsa.Element(s.Eta)))
	claims := make([]engine.Claim, len(batch))
	for i, a := range batch {
		a.c.MulNTT(u, k.σHat)
		values := lanesOf(addToEach(u, s.uOffset))
		defer clear(values)
		assignments = append(assignments, s.inputs(a.u, values)...)

		// Every party adds uOffset to U_i, and the last one's bits hold σ_i + η.
		images, shift := make([][]mldsa.Poly, s.parties), make([]mldsa.Poly, polys)
		for party := range images {
			images[party] = uniformPolys(polys, s.uOffset.Neg())
		}
		a.c.MulNTT(shift[:1], ηs)
		for j := range shift {
			shift[j] = shift[0]
		}
		claims[i] = engine.Claim{Proof: a.proof, Statements: statements(challengeRelation(a.c), images, shift)}
	}
	if err := s.e.Assign(ctx, assignments...); err != nil {
		return err
	}
	return s.e.Prove(claims...)
}

// challengeRelation maps (σ_i, U_i) to c·σ_i − U_i.
func challengeRelation(c *mldsa.Challenge) func([][]uint32) []uint32 {
	return func(words [][]uint32) []uint32 {
		σ, u := polysOf(words[0]), polysOf(words[1])
		σHat := mldsa.Transformed(σ)
		defer clear(σ)
		defer clear(σHat)
		defer clear(u)
		c.MulNTT(σ, σHat)
		mldsa.Sub(σ, σ, u)
		return lanesOf(σ)
	}
}

// openResponse is step 4. It opens z for an accepted attempt, and makes the
// signature. The shares need no MACs, since only the right z passes Finish. The
// error is mldsa.ErrRejected if the hint is what rejects the attempt.
func (s *signer) openResponse(ctx context.Context, a challenged, k *key) ([]byte, error) {
	z, err := s.open(ctx, a.y.answer(a.c, k))
	if err != nil {
		return nil, err
	}
	signature, err := s.pk.Finish(a.c, a.w1, z)
	if errors.Is(err, mldsa.ErrBadResponse) {
		return nil, abort.Joint(mpcsign.CheckResponse, s.e.Self(), s.parties)
	}
	return signature, err
}

// A responseShare is one party's additive share of z. Only that of an accepted
// attempt may be made, since the z of a rejected one depends on the key.
type responseShare struct{ polys []mldsa.Poly }

// answer returns y_i + c·a1_i.
func (y nonceShare) answer(c *mldsa.Challenge, k *key) responseShare {
	z := make([]mldsa.Poly, len(y.polys))
	c.MulNTT(z, k.a1Hat)
	mldsa.Add(z, z, y.polys)
	return responseShare{z}
}

// open sends this party's share of z to all, and returns z.
func (s *signer) open(ctx context.Context, own responseShare) ([]mldsa.Poly, error) {
	messages, err := s.e.Exchange(ctx, labelZ, mldsa.Pack(nil, own.polys))
	if err != nil {
		return nil, err
	}
	shares, err := unpackEach[mldsa.Poly](messages, s.L)
	if err != nil {
		return nil, err
	}
	return sumOf(shares), nil
}
