package mpcsvc

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

const (
	nonceSize = 32
	// complaintPatience is how long a leader waits to hear why its followers hung up.
	complaintPatience = 2 * time.Second
)

var errFollowerLeft = errors.New("a follower has left the run")

// ledRun returns a run that this signer leads for a set, and starts one if there
// is none. The caller releases it.
func (s *service) ledRun(signers quorum.Set, keepPool, forJob bool) *run {
	r, isNew := s.runs.lead(signers, s.attempts > 0 && (keepPool || slices.Equal(signers, s.preferred)), forJob)
	if isNew {
		s.runs.use(r)
		go s.lead(r)
	}
	return r
}

// lead is a run's whole life at its leader. It takes over one use of r.
func (s *service) lead(r *run) {
	attempts := 0
	if r.pooled {
		attempts = s.attempts
	}
	join := &mpcpb.JoinRequest{Nonce: make([]byte, nonceSize), Signers: wireSet(r.set), Attempts: uint32(attempts), Spare: r.spare}
	rand.Read(join.GetNonce())
	calls, hangUp := context.WithCancel(context.WithoutCancel(r.ctx))
	defer hangUp()
	var followers sync.WaitGroup
	heard := make([]*complaint, len(r.set))
	for k := 1; k < len(r.set); k++ {
		followers.Go(func() {
			heard[k] = s.invite(calls, r.set, r.set[k], join)
			r.end(errFollowerLeft)
		})
	}

	err := s.startRun(r, join.GetNonce(), attempts)
	s.runs.release(r)
	if err == nil {
		err = r.protocol.Lead(r.ctx)
	}
	r.end(err)
	cause := context.Cause(r.ctx)
	own := s.complain(r.set, err)
	if own.kind == lost && (errors.Is(cause, errRetired) || errors.Is(cause, errFollowerLeft)) {
		err, own = cause, s.complain(r.set, cause)
	}
	if errors.Is(err, errRetired) || r.protocol == nil && own.kind == lost {
		hangUp() // nobody has more to say, or some are still waiting for links
	}
	defer time.AfterFunc(complaintPatience, hangUp).Stop()
	followers.Wait()

	var all complaints
	for _, c := range heard {
		if c != nil {
			all = append(all, *c)
		}
	}
	if len(all) == 0 || !errors.Is(err, errFollowerLeft) {
		all = slices.Insert(all, 0, own)
	}
	all = all.causes()
	s.record(r.set, all[0], err)
	s.runs.remove(r, all)
}

// invite has a signer follow in a run, and returns its account of the end. That
// is nil if it has only seen this signer hang up.
func (s *service) invite(ctx context.Context, signers quorum.Set, follower int, join *mpcpb.JoinRequest) *complaint {
	reply, err := mpcpb.NewMPCClient(s.env.Dial(group.Signer(follower))).Join(ctx, join)
	switch {
	case err != nil && ctx.Err() != nil:
		return nil
	case err != nil:
		return &complaint{kind: lost, by: s.self, against: follower, text: err.Error()}
	}
	c := parseComplaint(reply.GetComplaint(), signers, follower)
	if c.by = follower; c.kind == lost && c.against == s.self {
		return nil
	}
	return &c
}

// leadJob has a set, of which this signer is the first, sign a request that all
// of it have admitted. Unless ctx ends, its error is of type complaints.
func (s *service) leadJob(ctx context.Context, t *ticket, signers quorum.Set, keepPool bool, slow func(rejected int)) ([]byte, error) {
	r := s.ledRun(signers, keepPool, true)
	defer s.runs.release(r)
	select {
	case <-r.ready:
	default:
		slow(0)
	}
	select {
	case <-r.ready:
		signature, err := r.protocol.Sign(ctx, mpcsign.Job{Name: t.name[:], Mu: t.μ, Progress: func(p mpcsign.Progress) {
			if p.Stage == mpcsign.Preparing {
				slow(p.Rejected)
			}
		}})
		if errors.Is(err, mpcsign.ErrDeclined) {
			return nil, complaints{s.complain(signers, err)}
		}
		if err == nil {
			s.metrics.signatures.Inc()
			return signature, nil
		}
	case <-r.ended:
	case <-ctx.Done():
	}
	select {
	case <-r.ended:
		return nil, r.complaints
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}
