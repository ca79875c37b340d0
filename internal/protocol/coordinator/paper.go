package coordinator

import (
	"crypto/rand"
	"encoding/binary"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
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
		member, err := NewSigner(dealt.Manifest, share)
		if err != nil {
			return nil, nil, err
		}
		member.sample, members[k] = smallPart(p), member
	}
	return &Coordinator{manifest: dealt.Manifest, nonce: summedNonce}, members, nil
}

func smallPart(p *mldsa.Params) partSampler {
	return func(ŷ []mldsa.NTTPoly, _ *mldsa.Masker, key *[32]byte, stream uint64, setSize int) {
		bound, part := p.Gamma1/setSize, make([]mldsa.Poly, p.L)
		coefficients := mldsa.Flat(part)
		random := make([]byte, 8*len(coefficients))                                         // 64 bits each make the bias negligible
		_, _ = digest.New("coordinator/irwin-hall").Bytes(key[:]).Uint(stream).Read(random) // never fails
		for i := range coefficients {
			x := binary.LittleEndian.Uint64(random[8*i:]) % uint64(2*bound+1)
			coefficients[i] = mldsa.FromInt(int32(x) - int32(bound))
		}
		mldsa.NTT(ŷ, part)
	}
}

func summedNonce(_ *mldsa.Params, y []mldsa.Poly, ỹ []mldsa.NTTPoly, _ *[mldsa.MuSize]byte, _ int) {
	mldsa.InverseNTT(y, ỹ)
}
