package ceremony

import (
	"context"
	"errors"
	"slices"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
	"github.com/quorate/quorate/internal/protocol/async"
)

// additiveShare returns a computing party's a_i for a reshare, which the caller
// wipes. The other participants get an empty one.
func (r *run) additiveShare(ctx context.Context) (mldsa.AdditiveShare, error) {
	if r.Profile == group.ProfileAsync {
		return r.approve(ctx)
	}
	if !r.self().Chosen {
		return mldsa.AdditiveShare{}, nil
	}
	var indices []int
	for _, seat := range r.chosen() {
		indices = append(indices, r.Seats[seat].Old.Index)
	}
	λ, err := shamir.Coefficient(indices, r.self().Old.Index)
	if err != nil {
		return mldsa.AdditiveShare{}, err
	}
	a := r.Params.NewAdditiveShare()
	a.AddScaled(r.Secrets.Share.Secret, λ)
	return a, nil
}

// approve has the chosen signers approve the proposal to the two new servers, as
// they would a signature (docs/protocol/async.md).
func (r *run) approve(ctx context.Context) (mldsa.AdditiveShare, error) {
	servers := r.hubs()
	subject, err := async.ForProposal(r.Base, [2]*group.PublicIdentity{r.Seats[servers[0]].Identity, r.Seats[servers[1]].Identity}, r.hash, r.Deadline)
	if err != nil {
		return mldsa.AdditiveShare{}, err
	}
	var key *async.Key
	var offer []byte
	if r.self().New.Role == group.RoleServer {
		if key, err = async.NewKey(subject, r.self().New.Index, r.Secrets.Identity); err != nil {
			return mldsa.AdditiveShare{}, err
		}
		defer key.Wipe()
		offer = key.Offer()
	}
	offers, err := r.broadcast(ctx, StepOffer, servers, offer)
	if err != nil || key == nil && !r.self().Chosen {
		return mldsa.AdditiveShare{}, err
	}
	call, err := async.NewCall(subject, [2][]byte{offers[servers[0]], offers[servers[1]]})
	if err != nil {
		return mldsa.AdditiveShare{}, r.abort(ErrMalformed, err)
	}

	var own []byte
	if r.self().Chosen {
		if own, err = call.Approve(r.Secrets); err != nil {
			return mldsa.AdditiveShare{}, err
		}
	}
	approvals, err := r.deliver(ctx, StepHandOver, r.chosen(), servers, func(int) []byte { return slices.Clone(own) })
	if err != nil || key == nil {
		return mldsa.AdditiveShare{}, err
	}
	box := async.NewBox(call, key)
	defer box.Wipe()
	return r.openApprovals(ctx, call, box, approvals)
}

// openApprovals returns a server's Lagrange sum of its halves.
func (r *run) openApprovals(ctx context.Context, call *async.Call, box *async.Box, approvals [][]byte) (mldsa.AdditiveShare, error) {
	for _, seat := range r.chosen() {
		d, err := call.Verify(approvals[seat])
		if err == nil && (!d.Approves || d.Signer != r.Seats[seat].Old.Index) {
			err = errors.New("it is not this signer's approval")
		}
		if err == nil {
			err = box.Add(d)
		}
		if err != nil {
			return mldsa.AdditiveShare{}, r.abort(ErrMalformed, err, seat)
		}
	}
	other := without(r.hubs(), r.mesh.Self)[0]
	if err := box.Reconcile(ctx, lentConn{&r.session, other}); err != nil {
		if a, ok := errors.AsType[*Abort](err); ok {
			return mldsa.AdditiveShare{}, a
		}
		return mldsa.AdditiveShare{}, r.abort(ErrMalformed, err, other)
	}
	aside := box.SetAside()
	for _, seat := range r.chosen() {
		if why := aside[r.Seats[seat].Old.Index]; why != nil {
			return mldsa.AdditiveShare{}, r.abort(ErrShares, why, seat)
		}
	}
	set, ok := box.NextSet()
	if !ok {
		return mldsa.AdditiveShare{}, r.abort(ErrShares, errors.New("the two servers hold different approvals"))
	}
	return box.Combine(set)
}
