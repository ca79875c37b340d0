package majority

import (
	"context"
	"slices"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/circuit"
	mpc "github.com/quorate/quorate/internal/mpc/majority"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/gadget"
)

// An attempt is a nonce, with all done that does not depend on the message. It owns
// every mask that Respond uses, and answers one challenge.
type attempt struct {
	// job and index name it at every party, for good.
	job, index uint64
	shares     []attemptShare // one for each set that this party is in; nil once erased
}

type attemptShare struct {
	y          []mldsa.Poly // modulo q
	g          []uint16     // modulo 2^κ, for s1 ‖ s2
	w1         []uint64     // wire after wire
	comparison comparison
	triple     verdictTriple
}

func (*attempt) IsAttempt() {}

func (a *attempt) Wipe() {
	for _, share := range a.shares {
		clear(share.y)
		clear(share.g)
		clear(share.w1)
		clear(share.comparison)
	}
	clear(a.shares)
	a.shares = nil
}

// A batch is what Prepare holds meanwhile. Every vector has one attempt after another.
type batch struct {
	count  int
	y      mpc.ModQ
	w1     []mpc.Bits
	halves [2]struct { // for the coefficients of y, and of w
		g          mpc.Mod2k
		comparison []mpc.Bits
	}
	a, matrix, products mpc.Bits
}

func (b *batch) wipe() {
	b.y.Wipe()
	wipeWires(b.w1, []mpc.Bits{b.a, b.matrix, b.products})
	for _, half := range b.halves {
		half.g.Wipe()
		wipeWires(half.comparison)
	}
}

// Prepare takes count attempts through steps 1 to 5, side by side. Steps 3 and 4 are
// part of the circuits of steps 1 and 2.
func (s *signer) Prepare(ctx context.Context, count int, _ mpcsign.Key) ([]mpcsign.Attempt, error) {
	s.lastJob++
	job, err := s.refills.Job(ctx, s.lastJob, "prepare", count)
	if err != nil {
		return nil, err
	}
	defer job.Close()
	b := &batch{count: count}
	defer b.wipe()
	if err := s.drawNonces(ctx, job, b); err != nil {
		return nil, err
	}
	if err := s.decomposeProducts(ctx, job, b); err != nil {
		return nil, err
	}
	// Step 5. No attempt exists before this has passed.
	if err := job.Check(ctx); err != nil {
		return nil, err
	}
	attempts := make([]mpcsign.Attempt, count)
	for i := range attempts {
		attempts[i] = s.cutOut(b, i)
	}
	return attempts, nil
}

// evalAndWipe evaluates copies of c side by side, and erases the inputs.
func evalAndWipe(ctx context.Context, job *mpc.Job, c *circuit.Circuit, copies int, inputs ...[]mpc.Bits) ([]mpc.Bits, error) {
	defer wipeWires(inputs...)
	return job.Eval(ctx, c, copies, slices.Concat(inputs...))
}

// drawNonces is step 1. It shares y = γ1 − r modulo q, for random shared bits r.
func (s *signer) drawNonces(ctx context.Context, job *mpc.Job, b *batch) error {
	lanes, half := b.count*s.yLanes, &b.halves[0]
	r := s.nonceBits(job, s.ZBits(), lanes)
	b.y = job.RandomModQ(lanes)
	half.g = job.RandomMod2k(s.κ, lanes)
	masks := randomWires(job, factors, lanes)
	b.a, b.matrix = job.RandomBits(b.count*verdictBits), job.RandomBits(b.count*matrixLanes)

	// R·a is the sum of R's columns, each times a bit of a.
	aSpread, matrix := s.run.NewBits(b.matrix.Lanes), s.run.NewBits(b.matrix.Lanes)
	for k, share := range aSpread.Shares {
		copy(matrix.Shares[k], b.matrix.Shares[k])
		for i := range share {
			share[i] = spread(b.a.Shares[k][i/verdictBits], i%verdictBits)
		}
	}
	outputs, err := evalAndWipe(ctx, job, s.nonce, b.count, r, s.run.OperandsModQ(b.y), s.run.OperandsMod2k(half.g), masks, []mpc.Bits{aSpread, matrix})
	if err != nil {
		return err
	}
	defer wipeWires(outputs[:gadget.Width])
	b.products, half.comparison = outputs[gadget.Width], outputs[gadget.Width+1:]

	// This is the one opening before the check. A cheater can make it show y, but
	// nothing here depends on the key, and the check will then end the run.
	planes, err := job.OpenUnchecked(ctx, labelNonce, outputs[:gadget.Width]...)
	if err != nil {
		return err
	}
	difference := mpc.Values(planes, lanes)
	for i, x := range difference {
		difference[i] = uint32(mldsa.Reduce(uint64(x) + uint64(mldsa.Q-s.yOffset)))
	}
	s.run.AddPublicModQ(b.y, difference)
	return nil
}

// decomposeProducts is step 2. Each set's share of v = m·A·y is local, and the
// circuit takes w1 and the edge of w0 from their sum.
func (s *signer) decomposeProducts(ctx context.Context, job *mpc.Job, b *batch) error {
	lanes, half := b.count*s.wLanes, &b.halves[1]
	v, y, w := s.run.NewModQ(lanes), make([]mldsa.Poly, s.L), make([]mldsa.Poly, s.K)
	defer v.Wipe()
	defer clear(y)
	defer clear(w)
	for i := range b.count {
		for k, share := range b.y.Shares {
			s.pk.Mul(w, toPolys(y, share[i*s.yLanes:]))
			mldsa.Scale(w, w, mldsa.Element(s.M))
			toLanes(v.Shares[k][i*s.wLanes:], w)
		}
		s.run.AddPublicModQ(v.Slice(i*s.wLanes, s.wLanes), s.vOffset)
	}

	half.g = job.RandomMod2k(s.κ, lanes)
	masks := randomWires(job, factors, lanes)
	outputs, err := evalAndWipe(ctx, job, s.decompose, b.count, s.run.OperandsModQ(v), s.run.OperandsMod2k(half.g), masks)
	if err != nil {
		return err
	}
	b.w1, half.comparison = outputs[:s.W1Bits()], outputs[s.W1Bits():]
	return nil
}

// part returns attempt i's part of a vector that has so many entries for each.
func part[T uint32 | uint64](v []T, i, each int) []T { return v[i*each:][:each] }

// cutOut copies attempt i into memory of its own.
func (s *signer) cutOut(b *batch, i int) *attempt {
	a := &attempt{job: s.lastJob, index: uint64(i), shares: make([]attemptShare, s.held())}
	lanes := [...]int{s.yLanes, s.wLanes}
	for k := range a.shares {
		share := &a.shares[k]
		share.y = toPolys(make([]mldsa.Poly, s.L), part(b.y.Shares[k], i, s.yLanes))
		share.g = make([]uint16, s.keyLanes)
		for h, half := range b.halves {
			g := share.g[h*s.yLanes:][:lanes[h]]
			for j, x := range part(half.g.Shares[k], i, len(g)) {
				g[j] = uint16(x)
			}
		}
		share.w1 = make([]uint64, 0, len(b.w1)*s.wLanes/64)
		for _, wire := range b.w1 {
			share.w1 = append(share.w1, part(wire.Shares[k], i, s.wLanes/64)...)
		}
		share.comparison = make(comparison, 0, comparisonWires(s.κ)*s.keyLanes/64)
		for wire := range comparisonWires(s.κ) {
			for h, half := range b.halves {
				share.comparison = append(share.comparison, part(half.comparison[wire].Shares[k], i, lanes[h]/64)...)
			}
		}
		share.triple.a = b.a.Shares[k][i]
		copy(share.triple.columns[:], part(b.matrix.Shares[k], i, verdictBits))
		for _, product := range part(b.products.Shares[k], i, verdictBits) {
			share.triple.product ^= product
		}
	}
	return a
}
