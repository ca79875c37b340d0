package coordinator

import (
	"crypto/rand"
	mathrand "math/rand/v2"

	"github.com/quorate/quorate/internal/digest"
	"github.com/quorate/quorate/internal/group"
	"github.com/quorate/quorate/internal/mldsa"
)

// NewIrwinHallGroup returns a group that signs with the paper's nonce: each
// ŷ_i is uniform in ±⌊γ1/|S|⌋, and y is their sum. Such signatures leak the key,
// so this exists only for the benchmark to reproduce the paper's success rates.
//
// The key is drawn here and its shares never leave the returned values, and
// nothing else makes a party use that nonce. So no stored key can.
func NewIrwinHallGroup(p *mldsa.Params, threshold, signers int) (*Coordinator, []*Signer, error) {
	key, err := mldsa.GenerateKey(p, rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	defer key.Wipe()
	dealt, err := group.Deal(group.Plan{Profile: group.ProfileCoordinator, Threshold: threshold, Signers: signers}, key)
	if err != nil {
		return nil, nil, err
	}
	members := make([]*Signer, signers)
	for k, share := range dealt.Shares() {
		members[k] = &Signer{manifest: dealt.Manifest, share: share, sample: smallPart(p)}
	}
	return &Coordinator{manifest: dealt.Manifest, nonce: summedNonce}, members, nil
}

func smallPart(p *mldsa.Params) partSampler {
	return func(ŷ []mldsa.NTTPoly, _ *mldsa.Masker, key *[32]byte, stream uint64, setSize int) {
		rng := mathrand.New(mathrand.NewChaCha8(digest.New("coordinator/irwin-hall").Bytes(key[:]).Uint(stream).Sum()))
		bound, part := int32(p.Gamma1/setSize), make([]mldsa.Poly, p.L)
		coefficients := mldsa.Flat(part)
		for i := range coefficients {
			coefficients[i] = mldsa.FromInt(rng.Int32N(2*bound+1) - bound)
		}
		mldsa.NTT(ŷ, part)
	}
}

func summedNonce(_ *mldsa.Params, y []mldsa.Poly, ỹ []mldsa.NTTPoly, _ *[mldsa.MuSize]byte, _ int) {
	mldsa.InverseNTT(y, ỹ)
}
