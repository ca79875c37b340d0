package mpcsvc

import (
	"context"
	"errors"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

// Join is a run's whole life at a follower. A run signs nothing by itself: each
// of its jobs must be a request that this signer has admitted.
func (s *service) Join(ctx context.Context, join *mpcpb.JoinRequest) (*mpcpb.JoinResponse, error) {
	leader := transport.PeerOf(ctx).Party.Index
	signers, err := parseSet(s.env.Manifest, join.GetSigners(), leader, s.self)
	if err != nil {
		return nil, err
	}
	if len(join.GetNonce()) != nonceSize || leader == s.self {
		return nil, fault.Input(errors.New("a run needs a nonce of 32 bytes, from another signer"))
	}

	r := s.runs.follow(ctx, signers, join.GetSpare())
	defer s.runs.remove(r, nil)
	if err = s.awaitStart(r); err == nil {
		err = s.startRun(r, join.GetNonce(), int(min(join.GetAttempts(), mpcsign.MaxAttempts)))
	}
	s.runs.release(r)
	if err == nil {
		err = r.protocol.Follow(r.ctx, func(_ context.Context, name []byte) (mpcsign.Job, error) {
			return s.followJob(r, name)
		})
	}
	c := s.complain(signers, err)
	if c.against == s.self && ctx.Err() != nil {
		c.against, c.text = leader, "the run was called off"
	}
	s.record(r, complaints{c}, err)
	return &mpcpb.JoinResponse{Complaint: c.wire()}, nil
}

func (s *service) followJob(r *run, name []byte) (mpcsign.Job, error) {
	t := s.tickets.begin(name)
	if t == nil {
		return mpcsign.Job{}, errors.New("no such request has been admitted")
	}
	s.runs.use(r)
	return mpcsign.Job{Mu: t.μ, Done: func(_ []byte, err error) {
		s.runs.release(r)
		if err == nil {
			s.signedIn(r)
		} else {
			err = complaints{s.complain(r.set, err)}
		}
		t.finish(s.describe(r.set), err)
	}}, nil
}
