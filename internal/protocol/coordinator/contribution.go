package coordinator

import (
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
)

// A nonceSeed is a signer's r_i, from which the ŷ_i of one batch expand.
type nonceSeed [32]byte

// commitment is Com_i.
func commitment(m *group.Manifest, set []int, signer int, r *nonceSeed) digest.Digest {
	return digest.New("coordinator/com").Digest(m.Hash()).Bytes(setBytes(set)).Uint(uint64(signer)).Bytes(r[:]).Sum()
}

// sessionID is the sid of a batch. It is fresh for every signer whose own
// commitment is.
func sessionID(m *group.Manifest, set []int, commitments []digest.Digest) digest.Digest {
	h := digest.New("coordinator/nonce0").Digest(m.Hash()).Bytes(setBytes(set))
	for _, com := range commitments {
		h.Digest(com)
	}
	return h.Sum()
}

// A purpose and an attempt's number select one stream of a PRF key.
type purpose uint64

const (
	purposePart       purpose = iota + 1 // ŷ_i, under the signer's own key
	purposeSharing                       // the nonce DKG
	purposeNonceMask                     // m_i
	purposeAnswerMask                    // m'_i
)

func (p purpose) stream(attempt int) uint64 { return uint64(p)<<32 | uint64(attempt) }

func prfKey(seed []byte, sid digest.Digest) [32]byte {
	return digest.New("coordinator/prf").Bytes(seed).Digest(sid).Sum()
}

// A partSampler sets ŷ_i, which is zero on entry, for a set of the given size.
type partSampler func(ŷ []mldsa.NTTPoly, masker *mldsa.Masker, key *[32]byte, stream uint64, setSize int)

// uniformPart makes ŷ_i uniform modulo q.
func uniformPart(ŷ []mldsa.NTTPoly, masker *mldsa.Masker, key *[32]byte, stream uint64, _ int) {
	masker.Add(ŷ, key, stream)
}

// A contribution is all that one signer computes for one batch. It follows from
// the share and r_i alone, which lets the coordinator redo it during blame.
// Every vector is in the NTT domain.
type contribution struct {
	params *mldsa.Params
	secret mldsa.ShamirShare // the share's own, not a copy
	λ      mldsa.Element

	// keys[self] expands r_i. The others are shared with the rest of the set, in order.
	keys [][32]byte
	self int

	weighted [][]mldsa.NTTPoly // λ_i·y_i, by attempt
	scratch  *scratch
}

func newContribution(p *mldsa.Params, share *group.Share, set []int, sid digest.Digest, r *nonceSeed) (*contribution, error) {
	λ, err := shamir.Coefficient(set, share.Index)
	if err != nil {
		return nil, err
	}
	c := &contribution{params: p, secret: share.Secret, λ: λ, keys: make([][32]byte, len(set)), scratch: newScratch()}
	for k, j := range set {
		if j == share.Index {
			c.self, c.keys[k] = k, prfKey(r[:], sid)
		} else {
			c.keys[k] = prfKey(share.Seeds[j-1][:], sid)
		}
	}
	return c, nil
}

// addMask adds Σ_j sign(j − i)·PRF(seed_ij), which cancels over the set.
func (c *contribution) addMask(v []mldsa.NTTPoly, p purpose, attempt int) {
	for k := range c.keys {
		switch {
		case k < c.self:
			c.scratch.masker.Sub(v, &c.keys[k], p.stream(attempt))
		case k > c.self:
			c.scratch.masker.Add(v, &c.keys[k], p.stream(attempt))
		}
	}
}

// appendNonces runs the nonce DKG and appends Y_i = λ_i·y_i + m_i for each attempt.
func (c *contribution) appendNonces(b []byte, attempts int, sample partSampler) []byte {
	masked := c.scratch.ntts.take(c.params.L)
	for a := range attempts {
		// With |S| = T, the paper's Algorithm 2 comes down to λ_i·y_i = ŷ_i + a
		// cancelling mask; docs/protocol/coordinator.md derives it.
		weighted := c.scratch.ntts.take(c.params.L)
		sample(weighted, &c.scratch.masker, &c.keys[c.self], purposePart.stream(a), len(c.keys))
		c.addMask(weighted, purposeSharing, a)
		c.weighted = append(c.weighted, weighted)

		copy(masked, weighted)
		c.addMask(masked, purposeNonceMask, a)
		b = mldsa.Pack(b, masked)
	}
	return b
}

// appendAnswers appends z_i = y_i + c·s1_i and V_i = λ_i·c·s2_i + m'_i for each
// attempt, and wipes the contribution: a nonce answers one challenge.
func (c *contribution) appendAnswers(b []byte, challenges []*mldsa.Challenge) []byte {
	defer c.wipe()
	s1, s2 := c.scratch.ntts.take(c.params.L), c.scratch.ntts.take(c.params.K)
	mldsa.NTT(s1, c.secret.S1)
	mldsa.NTT(s2, c.secret.S2)
	mldsa.Scale(s2, s2, c.λ)
	λInverse, v := c.λ.Inv(), c.scratch.ntts.take(c.params.K)
	for a, challenge := range challenges {
		z := c.weighted[a]
		mldsa.Scale(z, z, λInverse)
		mldsa.AddProduct(z, &challenge.Hat, s1)
		mldsa.AddProduct(v, &challenge.Hat, s2)
		c.addMask(v, purposeAnswerMask, a)
		b = mldsa.Pack(mldsa.Pack(b, z), v)
		clear(v)
	}
	return b
}

func (c *contribution) wipe() {
	clear(c.keys)
	c.scratch.release()
	*c = contribution{}
}
