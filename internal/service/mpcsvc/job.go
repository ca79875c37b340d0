package mpcsvc

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

// reportEvery is how often a leader tells the host how a job is going.
const reportEvery = 150 * time.Millisecond

// answerLead has a set, of which this signer is the first, sign a request that all
// of it have admitted. It sends the host what the schema promises for a Lead, and
// returns how the job ended.
func (s *service) answerLead(ctx context.Context, t *ticket, signers quorum.Set, lead *mpcpb.AdmitRequest_Lead, send func(*mpcpb.AdmitResponse)) error {
	pooled := lead.GetKeepPool() || slices.Equal(signers, s.preferred) || s.engineOf(signers) == majorityEngine
	r, isNew := s.runs.lead(signers, pooled && s.attempts >= 0)
	if isNew {
		s.runs.use(r)
		go s.lead(r)
	}

	// The run reports from its own goroutine, and must not wait for the host.
	progress, done := make(chan int, 1), make(chan struct{})
	var signature []byte
	var err error
	go func() {
		defer close(done)
		defer s.runs.release(r)
		signature, err = s.signIn(ctx, r, t, func(rejected int) {
			select {
			case progress <- rejected:
			default:
			}
		})
	}()
	answer := &mpcpb.AdmitResponse{Try: lead.GetTry()}
	for began, rejected := time.Now(), 0; answer.GetStep() == nil; {
		select {
		case rejected = <-progress:
		case <-time.After(reportEvery):
		case <-done:
			if why, ok := errors.AsType[complaints](err); ok {
				answer.Step = &mpcpb.AdmitResponse_Failed_{Failed: why.wire()}
			} else if err == nil {
				answer.Step = &mpcpb.AdmitResponse_Signature{Signature: signature}
			} else {
				return err // the request is over
			}
			continue
		}
		step := &mpcpb.AdmitResponse_Progress{Rejected: uint32(rejected)}
		if c := s.stalled(r, began); c != nil && s.env.Daemon {
			step.Stalled = c.wire()
		}
		send(&mpcpb.AdmitResponse{Try: lead.GetTry(), Step: &mpcpb.AdmitResponse_Progress_{Progress: step}})
	}
	send(answer)
	return err
}

// signIn has r sign. It calls slow when that takes more than attempts from a
// pool. Unless ctx ends, its error is of type complaints.
func (s *service) signIn(ctx context.Context, r *run, t *ticket, slow func(rejected int)) ([]byte, error) {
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
			return nil, complaints{s.complain(r.set, err)}
		}
		if err == nil {
			s.signedIn(r)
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
