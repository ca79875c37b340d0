package majority

import (
	"context"
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/key/mldsa"
	mpc "github.com/quorate/quorate/internal/mpc/majority"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/gadget"
)

// A key is a loaded key, with one share for each set that this party is in.
type key struct {
	s1Hat [][]mldsa.NTTPoly // of s1, modulo q
	σHat  [][]mldsa.NTTPoly // of s1 ‖ s2, modulo 2^κ
}

func (*key) IsKey() {}

func (k *key) Wipe() {
	for _, share := range slices.Concat(k.s1Hat, k.σHat) {
		clear(share)
	}
}

// Load is steps 1 to 3. The share has been checked against the manifest.
func (s *signer) Load(ctx context.Context) (_ mpcsign.Key, err error) {
	polys, own := make([]mldsa.Poly, s.L+s.K), make([]uint32, s.keyLanes)
	defer clear(polys)
	defer clear(own)
	toLanes(own, s.share.S1)
	toLanes(own[s.yLanes:], s.share.S2)
	s.share = mldsa.ShamirShare{}
	job, err := s.online.Job(ctx, 0, "load", 1)
	if err != nil {
		return nil, err
	}
	defer job.Close()

	// Step 1.
	secret, err := job.FromShamir(ctx, own)
	if err != nil {
		return nil, err
	}
	defer secret.Wipe()
	k := new(key)
	defer func() {
		if err != nil {
			k.Wipe()
		}
	}()
	for _, share := range secret.Shares {
		k.s1Hat = append(k.s1Hat, mldsa.Transformed(toPolys(polys[:s.L], share)))
	}

	// Step 2.
	σ := job.RandomMod2k(s.κ, s.keyLanes)
	defer σ.Wipe()
	s.run.AddPublicModQ(secret, slices.Repeat([]uint32{uint32(gadget.KeyOffset(s.Params))}, s.keyLanes))
	outputs, err := evalAndWipe(ctx, job, s.load, 1, s.run.OperandsModQ(secret), s.run.OperandsMod2k(σ))
	if err != nil {
		return nil, err
	}
	defer wipeWires(outputs)

	// Step 3. The difference says something of a key that is not short, so the bit
	// is opened first, and alone.
	if err := job.Check(ctx); err != nil {
		return nil, err
	}
	short, err := s.online.OpenBits(ctx, labelShort, outputs[0])
	if err != nil {
		return nil, err
	}
	if short[0].Lane(0) == 0 {
		return nil, fmt.Errorf("%w: what they share is not short", mpcsign.ErrLoadRefused)
	}
	planes, err := s.online.OpenBits(ctx, labelσ, outputs[1:]...)
	if err != nil {
		return nil, err
	}
	difference := mpc.Values(planes, s.keyLanes)
	for i := range difference {
		difference[i] -= uint32(s.Eta)
	}
	s.run.AddPublicMod2k(σ, difference)
	for _, share := range σ.Shares {
		for i := range share {
			share[i] &= 1<<s.κ - 1
		}
		k.σHat = append(k.σHat, mldsa.Transformed(toPolys(polys, share)))
	}
	return k, nil
}
