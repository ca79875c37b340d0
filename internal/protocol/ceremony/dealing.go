package ceremony

import (
	"bytes"
	"context"
	"errors"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
)

// checks is the number of vectors χ. A wrong dealing passes each with
// probability 1/q, and so all with 2^−69.
const checks = 3

// A part is what one dealer deals: its additive share of the key, or of zero.
type part interface {
	// vector returns the coefficients of s1 and s2, and then one blind for each χ.
	vector() []mldsa.Element
	// total returns the sum over all dealers of ⟨χ, a_i⟩ + blind. It is called once.
	total(ctx context.Context, χ challenge) ([]mldsa.Element, error)
	// close wipes the part.
	close()
}

// A challenge holds the vectors χ.
type challenge [checks][]mldsa.Element

func newChallenge(seed digest.Digest, n int) (χ challenge, err error) {
	stream := digest.New("ceremony/chi").Digest(seed)
	for k := range χ {
		χ[k] = make([]mldsa.Element, n)
		if err := mldsa.Uniform(χ[k], stream); err != nil {
			return χ, err
		}
	}
	return χ, nil
}

// combine returns ⟨χ, a⟩ + blind for each χ.
func (χ challenge) combine(a, blinds []mldsa.Element) []mldsa.Element {
	out := make([]mldsa.Element, checks)
	for k, row := range χ {
		sum := uint64(blinds[k]) // At most 3,840 terms below 2^46 follow.
		for j, c := range row {
			sum += uint64(c) * uint64(a[j])
		}
		out[k] = mldsa.Reduce(sum)
	}
	return out
}

// keyLength is the number of coefficients in (s1, s2).
func keyLength(p *mldsa.Params) int { return (p.L + p.K) * mldsa.N }

func unflatten(p *mldsa.Params, v []mldsa.Element) mldsa.ShamirShare {
	s := p.NewShamirShare()
	copy(mldsa.Flat(s.S2), v[copy(mldsa.Flat(s.S1), v):])
	return s
}

// deal turns the dealers' parts into a checked Shamir sharing among the new
// members ("Dealing" in docs/protocol/ceremony.md). own is nil at a participant
// that is no dealer. It returns the hashes of the members' t_i.
func (r *run) deal(ctx context.Context, own part) ([]digest.Digest, error) {
	received, err := r.distribute(ctx, own)
	if err != nil {
		return nil, err
	}
	defer clear(received)

	// Here every member holds its shares, and every dealer's blinds are fixed.
	seed, err := r.toss(ctx, StepCommitChi)
	if err != nil {
		return nil, err
	}
	// The frames of this round carry only the view, which fixes χ. Two openings
	// under one blind would be an equation in the key, so none comes before it.
	if _, err := r.broadcast(ctx, StepConfirmChi, r.everyone(), nil); err != nil {
		return nil, err
	}
	n := keyLength(r.Params)
	χ, err := newChallenge(seed, n)
	if err != nil {
		return nil, err
	}
	total, err := r.dealersTotal(ctx, own, χ)
	if err != nil {
		return nil, err
	}

	var opening []byte
	if received != nil {
		r.share = &group.Share{Index: r.self().New.Index, Secret: unflatten(r.Params, received[:n])}
		if r.Operation == Refresh {
			r.share.Secret.AddScaled(r.Secrets.Share.Secret, 1)
		}
		opening = mldsa.Pack(nil, χ.combine(received[:n], received[n:]))
		opening = mldsa.Pack(opening, r.key.Image(r.share.Secret))
	}
	openings, err := r.broadcast(ctx, StepOpen, r.members(), opening)
	if err != nil {
		return nil, err
	}
	return r.checkOpenings(openings, total)
}

// distribute has each dealer share its vector. A member returns the sum of its
// shares of all of them.
func (r *run) distribute(ctx context.Context, own part) ([]mldsa.Element, error) {
	var shares [][]mldsa.Element
	if own != nil {
		var err error
		if shares, err = shamir.Split(r.rand, own.vector(), r.Threshold, r.Signers()); err != nil {
			return nil, err
		}
		defer wipeAll(shares)
	}
	length := keyLength(r.Params) + checks
	payloads, err := r.deliver(ctx, StepDeal, r.dealers(), r.members(), func(k int) []byte {
		return mldsa.Pack(make([]byte, 0, length*mldsa.ElementSize), shares[k])
	})
	if err != nil || payloads == nil {
		return nil, err
	}
	defer wipeAll(payloads)
	sum, share := make([]mldsa.Element, length), make([]mldsa.Element, length)
	defer clear(share)
	for _, dealer := range r.dealers() {
		if err := mldsa.Unpack(share, payloads[dealer]); err != nil {
			clear(sum)
			return nil, r.abort(ErrMalformed, err, dealer)
		}
		mldsa.Add(sum, sum, share)
	}
	return sum, nil
}

// dealersTotal returns what the members' combinations must be a sharing of.
// Members cannot check the dealers' proofs, so they require all dealers to state
// one total: it is right if any of them is honest.
func (r *run) dealersTotal(ctx context.Context, own part, χ challenge) ([]mldsa.Element, error) {
	total := make([]mldsa.Element, checks)
	if r.Operation == Refresh {
		return total, nil
	}
	var stated []byte
	if own != nil {
		r.enter(StepProve)
		proved, err := own.total(ctx, χ)
		if err != nil {
			return nil, err
		}
		stated = mldsa.Pack(nil, proved)
	}
	agreed, err := r.unanimous(ctx, StepTotal, stated, ErrTotal)
	if err != nil {
		return nil, err
	}
	if err := mldsa.Unpack(total, agreed); err != nil {
		return nil, r.abort(ErrMalformed, err, r.dealers()...)
	}
	return total, nil
}

// unanimous has every dealer broadcast a value, and requires all to be the same.
func (r *run) unanimous(ctx context.Context, step Step, own []byte, otherwise Reason) ([]byte, error) {
	dealers := r.dealers()
	values, err := r.broadcast(ctx, step, dealers, own)
	if err != nil {
		return nil, err
	}
	for _, i := range dealers[1:] {
		if !bytes.Equal(values[i], values[dealers[0]]) {
			return nil, r.abort(otherwise, nil, dealers[0], i)
		}
	}
	return values[dealers[0]], nil
}

// checkOpenings requires the members' combinations to be a sharing of total, and
// their t_i one of t. Neither check says who is at fault: a dealer can wrong a
// member, and a member can lie about its share.
func (r *run) checkOpenings(openings [][]byte, total []mldsa.Element) ([]digest.Digest, error) {
	members := r.members()
	indices, hashes := make([]int, len(members)), make([]digest.Digest, len(members))
	points, images := make([][]mldsa.Element, len(members)), make([][]mldsa.Poly, len(members))
	for _, i := range members {
		indices[i], points[i], images[i] = i+1, make([]mldsa.Element, checks), make([]mldsa.Poly, r.Params.K)
		cut := min(checks*mldsa.ElementSize, len(openings[i]))
		if err := errors.Join(mldsa.Unpack(points[i], openings[i][:cut]), mldsa.Unpack(images[i], openings[i][cut:])); err != nil {
			return nil, r.abort(ErrMalformed, errors.New("the opening has the wrong length, or a number that is not below q"), i)
		}
		hashes[i] = group.ImageHash(i+1, images[i])
	}
	shared, err := shamir.CombineChecked(indices, points, r.Threshold)
	if err != nil {
		return nil, r.abort(ErrDegree, nil)
	}
	if !mldsa.Equal(shared, total) {
		return nil, r.abort(ErrConstant, nil)
	}
	if t, err := shamir.CombineChecked(indices, images, r.Threshold); err != nil || !mldsa.Equal(t, r.key.T()) {
		return nil, r.abort(ErrImages, nil)
	}
	return hashes, nil
}
