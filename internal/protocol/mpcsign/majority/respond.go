package majority

import (
	"context"
	"errors"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/circuit"
	mpc "github.com/quorate/quorate/internal/mpc/majority"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// errSpent is for a caller's mistake that would give the key away.
var errSpent = errors.New("an attempt has been used already")

// A challenged attempt is one whose w1 is public.
type challenged struct {
	*attempt
	w1 []mldsa.Poly
	c  *mldsa.Challenge
}

// Respond is steps 1 to 5, for attempts side by side (FIPS 204, Algorithm 7, lines
// 15–33). It draws nothing and only opens, so it leaves no check to wait for.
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
	δ, err := s.openProducts(ctx, batch, k)
	if err != nil {
		return nil, 0, err
	}
	rejections, err := s.compare(ctx, batch, δ)
	if err != nil {
		return nil, 0, err
	}
	defer rejections.Wipe()
	verdicts, err := s.openVerdicts(ctx, batch, rejections)
	if err != nil {
		return nil, 0, err
	}
	for i, a := range batch {
		if verdicts[i] == 0 {
			if signature, err := s.openResponse(ctx, a, k); !errors.Is(err, mldsa.ErrRejected) {
				return signature, i, err
			}
		}
	}
	return nil, len(batch), nil
}

// challenge is step 1. It opens every w1, in a flight that fails unless all parties
// mean the same μ and the same attempts. Only then does it derive each c.
func (s *signer) challenge(ctx context.Context, attempts []mpcsign.Attempt, μ *[mldsa.MuSize]byte) ([]challenged, error) {
	batch, words := make([]challenged, len(attempts)), s.W1Bits()*s.wLanes/64
	bound, w1 := digest.New("mpc majority challenge").Bytes(μ[:]), s.run.NewBits(len(batch)*words*64)
	defer w1.Wipe()
	for i, a := range attempts {
		a := a.(*attempt)
		if a.shares == nil {
			return nil, errSpent
		}
		batch[i].attempt = a
		bound.Uint(a.job).Uint(a.index)
		for k, share := range a.shares {
			copy(part(w1.Shares[k], i, words), share.w1)
		}
	}
	s.online.Bind(bound.Sum())
	opened, err := s.online.OpenBits(ctx, labelW1, w1)
	if err != nil {
		return nil, err
	}
	for i := range batch {
		planes := slices.Collect(slices.Chunk(circuit.Plain(part(opened[0], i, words)), s.wLanes/64))
		batch[i].w1 = toPolys(make([]mldsa.Poly, s.K), mpc.Values(planes, s.wLanes))
		batch[i].c = s.Challenge(μ, batch[i].w1)
	}
	return batch, nil
}

// openProducts is step 2. It opens δ = c·σ + g modulo 2^κ. A set's c·σ_S is below
// τ·2^κ, so its residue modulo q gives it over the integers.
func (s *signer) openProducts(ctx context.Context, batch []challenged, k *key) ([]uint32, error) {
	δ, product := s.run.NewMod2k(s.κ, len(batch)*s.keyLanes), make([]mldsa.Poly, s.L+s.K)
	defer δ.Wipe()
	defer clear(product)
	for i, a := range batch {
		for set, share := range a.shares {
			a.c.MulNTT(product, k.σHat[set])
			own, u := part(δ.Shares[set], i, len(share.g)), mldsa.Flat(product)[:len(share.g)]
			for j, g := range share.g {
				own[j] = uint32(u[j].Centered()) + uint32(g)
			}
		}
	}
	return s.online.OpenMod2k(ctx, labelδ, δ)
}

// compare is step 3. It returns a shared bit for each coefficient that is rejected.
func (s *signer) compare(ctx context.Context, batch []challenged, δ []uint32) (mpc.Bits, error) {
	words := s.keyLanes / 64
	rejections, masked := s.run.NewBits(len(δ)), s.run.NewBits(factors*len(δ))
	defer masked.Wipe()
	for i, a := range batch {
		digits := digitsOf(mpc.Planes(part(δ, i, s.keyLanes), s.κ))
		for k, share := range a.shares {
			share.comparison.begin(part(masked.Shares[k], i, factors*words), part(rejections.Shares[k], i, words), digits)
		}
	}
	opened, err := s.online.OpenBits(ctx, labelFactors, masked)
	if err != nil {
		rejections.Wipe()
		return mpc.Bits{}, err
	}
	for i, a := range batch {
		f := factorsOf(part(opened[0], i, factors*words))
		for k, share := range a.shares {
			share.comparison.finish(part(rejections.Shares[k], i, words), f)
		}
		s.run.AddPublicBits(rejections.Slice(i*s.keyLanes, s.keyLanes), f.public)
	}
	return rejections, nil
}

// openVerdicts is step 4. It returns a word for each attempt, which is zero if the
// attempt passes and uniform if not.
func (s *signer) openVerdicts(ctx context.Context, batch []challenged, rejections mpc.Bits) (circuit.Plain, error) {
	x := s.run.NewBits(len(batch) * verdictBits)
	defer x.Wipe()
	for i, a := range batch {
		for k := range a.shares {
			x.Shares[k][i] = s.compress(part(rejections.Shares[k], i, s.keyLanes/64)) ^ a.shares[k].triple.a
		}
	}
	masked, err := s.online.OpenBits(ctx, labelH, x)
	if err != nil {
		return nil, err
	}
	for i, a := range batch {
		for k := range a.shares {
			x.Shares[k][i] = a.shares[k].triple.verdict(masked[0][i])
		}
	}
	verdicts, err := s.online.OpenBits(ctx, labelVerdict, x)
	if err != nil {
		return nil, err
	}
	return verdicts[0], nil
}

// openResponse is step 5. It opens z = y + c·s1, which only an accepted attempt may
// do, and makes the signature. The error is mldsa.ErrRejected if the hint is what
// rejects the attempt.
func (s *signer) openResponse(ctx context.Context, a challenged, k *key) ([]byte, error) {
	shared, z := s.run.NewModQ(s.yLanes), make([]mldsa.Poly, s.L)
	defer shared.Wipe()
	defer clear(z)
	for set, share := range a.shares {
		a.c.MulNTT(z, k.s1Hat[set])
		mldsa.Add(z, z, share.y)
		toLanes(shared.Shares[set], z)
	}
	opened, err := s.online.OpenModQ(ctx, labelZ, shared)
	if err != nil {
		return nil, err
	}
	signature, err := s.pk.Finish(a.c, a.w1, toPolys(z, opened))
	if errors.Is(err, mldsa.ErrBadResponse) {
		return nil, abort.New(mpcsign.CheckResponse, abort.Unknown)
	}
	return signature, err
}
