package mpcsvc

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

const (
	nonceSize = 32
	// complaintPatience is how long a leader waits to hear why its followers hung up.
	complaintPatience = 2 * time.Second
)

var errFollowerLeft = errors.New("a follower has left the run")

// lead is a run's whole life at its leader. It takes over one use of r.
func (s *service) lead(r *run) {
	attempts := s.poolSize(r)
	join := &mpcpb.JoinRequest{Nonce: make([]byte, nonceSize), Signers: wireSet(r.set), Attempts: uint32(attempts), Spare: r.spare}
	rand.Read(join.GetNonce())
	calls, hangUp := context.WithCancel(context.WithoutCancel(r.ctx))
	defer hangUp()
	var followers sync.WaitGroup
	heard := make([]*complaint, len(r.set))
	err := s.awaitStart(r)
	for k := 1; k < len(r.set) && err == nil; k++ {
		followers.Go(func() {
			heard[k] = s.invite(calls, r.set, r.set[k], join)
			r.end(errFollowerLeft)
		})
	}

	if err == nil {
		err = s.startRun(r, join.GetNonce(), attempts)
	}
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
	patience := complaintPatience
	if errors.Is(err, errRetired) {
		patience = 0 // nobody has more to say
	} else if r.protocol == nil && own.kind == lost {
		patience /= 10 // some may still be waiting for links
	}
	defer time.AfterFunc(patience, hangUp).Stop()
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
	s.record(r, all, err)
	s.runs.remove(r, all)
}

// invite has a signer follow in a run, and returns its account of the end. That
// is nil if it has only seen this signer hang up.
func (s *service) invite(ctx context.Context, signers quorum.Set, follower int, join *mpcpb.JoinRequest) *complaint {
	reply, err := mpcpb.NewMPCClient(s.env.Dial(group.Signer(follower))).Join(ctx, join)
	switch {
	case err != nil && ctx.Err() != nil:
		return nil
	case errors.Is(err, fault.ErrInput) && s.engineOf(signers) == majorityEngine:
		s.health.markOlder(follower)
		return &complaint{kind: lost, by: follower, against: follower, text: "its version has no majority engine"}
	case err != nil:
		return &complaint{kind: lost, by: s.self, against: follower, text: err.Error()}
	}
	c := parseComplaint(reply.GetComplaint(), signers, follower)
	if c.by = follower; c.kind == lost && c.against == s.self {
		return nil
	}
	return &c
}
