package ceremony

import (
	"context"
	"errors"
	"io"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
	"github.com/quorate/quorate/internal/protocol/coordinator"
)

// rebuild has the new coordinator put the key together from the chosen shares.
func (r *run) rebuild(ctx context.Context) (part, error) {
	shares, err := r.openShares(ctx, StepHandOver, r.chosen(), r.Secrets.Share)
	defer wipeShares(shares)
	if err != nil || shares == nil {
		return nil, err
	}
	var indices []int
	var secrets []mldsa.ShamirShare
	for k, seat := range r.chosen() {
		if shares[k].Index != r.Seats[seat].Old.Index || shares[k].Check(r.Base) != nil {
			return nil, r.abort(ErrShares, group.ErrDamagedShare, seat)
		}
		indices, secrets = append(indices, shares[k].Index), append(secrets, shares[k].Secret)
	}
	key, err := shamir.CombineSecret(indices, secrets, r.Base.Threshold)
	if err != nil {
		return nil, err
	}
	defer key.Wipe()
	if err := r.key.CheckSecret(key); err != nil {
		return nil, r.abort(ErrShares, err)
	}
	return r.whole(key)
}

// openShares has each of the signers send a share to the new coordinator, which
// alone returns them. They must be wiped even after an error.
func (r *run) openShares(ctx context.Context, step Step, signers []int, own *group.Share) ([]*group.Share, error) {
	payloads, err := r.deliver(ctx, step, signers, r.hubs(), func(int) []byte { return own.Marshal() })
	if err != nil || payloads == nil {
		return nil, err
	}
	defer wipeAll(payloads)
	shares := make([]*group.Share, len(signers))
	for k, seat := range signers {
		if shares[k], err = group.ParseShare(r.Params, payloads[seat]); err != nil {
			return shares, r.abort(ErrMalformed, err, seat)
		}
	}
	return shares, nil
}

func wipeShares(shares []*group.Share) {
	for _, s := range shares {
		s.Wipe()
	}
}

// coordinatedManifest completes a manifest of profile coordinator: the members
// agree on pair seeds, commit to them and their shares, and open both to the
// coordinator. It signs only a manifest under which blame cannot miss.
func (r *run) coordinatedManifest(ctx context.Context, parts group.Manifest) (*group.Manifest, error) {
	var own digest.Digest
	if r.share != nil {
		if err := r.agreeSeeds(ctx); err != nil {
			return nil, err
		}
		own = r.share.Commitment()
	}
	commitments, err := r.broadcast(ctx, StepCommitShare, r.members(), own[:])
	if err != nil {
		return nil, err
	}
	for i := range parts.Members {
		if len(commitments[i]) != digest.Size || digest.Digest(commitments[i]) == (digest.Digest{}) {
			return nil, r.abort(ErrMalformed, errors.New("it is no commitment"), i)
		}
		parts.Members[i].Commitment = digest.Digest(commitments[i])
	}
	m, err := group.NewManifest(parts)
	if err != nil {
		return nil, err
	}

	shares, err := r.openShares(ctx, StepOpenShare, r.members(), r.share)
	defer wipeShares(shares)
	if err != nil {
		return nil, err
	}
	if shares != nil {
		if err := coordinator.CheckOpenings(m, shares); err != nil {
			return nil, r.abort(ErrOpening, err)
		}
	}
	// The members wait for the verdict, so that a failure leaves nothing pending.
	_, err = r.broadcast(ctx, StepVerdict, r.hubs(), nil)
	return m, err
}

// agreeSeeds gives this member's share its salt and a seed for each other
// member, by ML-KEM: the lower of each pair offers, and the higher answers.
func (r *run) agreeSeeds(ctx context.Context) error {
	members, self := r.members(), r.mesh.Self
	lower, higher := members[:self], members[self+1:]
	r.share.Seeds = make([]group.Seed, len(members))
	if _, err := io.ReadFull(r.rand, r.share.Salt[:]); err != nil {
		return err
	}
	offer, err := group.NewSeedOffer(r.view, self+1)
	if err != nil {
		return err
	}
	defer offer.Wipe()

	r.enter(StepOfferSeeds)
	offered := offer.Bytes()
	for _, to := range higher {
		r.send(ctx, to, offered)
	}
	offers, err := r.gather(ctx, lower)
	if err != nil {
		return err
	}
	r.enter(StepAnswerSeeds)
	for _, to := range lower {
		var answer []byte
		if r.share.Seeds[to], answer, err = group.AnswerSeed(r.view, to+1, self+1, offers[to]); err != nil {
			return r.abort(ErrMalformed, err, to)
		}
		r.send(ctx, to, answer)
	}
	answers, err := r.gather(ctx, higher)
	if err != nil {
		return err
	}
	for _, from := range higher {
		if r.share.Seeds[from], err = offer.Finish(from+1, answers[from]); err != nil {
			return r.abort(ErrMalformed, err, from)
		}
	}
	return nil
}
