package asyncsvc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// settleTime is how long server 2 waits for its own verdict on the approvals
// that server 1 names, which may be a flight behind.
const settleTime = 5 * time.Second

// A job's name is the request and the approvals to use. It holds no μ: each
// server takes that from its own copy of the request.
func jobName(id digest.Digest, set async.Set) []byte {
	w := new(wire.Writer).Fixed(id[:]).Count(len(set))
	for _, hash := range set {
		w.Fixed(hash[:])
	}
	return w.Finish()
}

func parseJobName(name []byte) (id digest.Digest, set async.Set, err error) {
	r := wire.NewReader(name)
	r.Fixed(id[:])
	set = make(async.Set, r.Count(group.MaxSigners))
	for i := range set {
		r.Fixed(set[i][:])
	}
	return id, set, r.Finish()
}

// signReady tries one set of each ready request in turn, until the run ends, so
// that a request with many bad sets does not hold up the others.
func (s *server) signReady(ctx context.Context, run *keyedRun) {
	for retry := asyncclient.Backoff(0); ; {
		var again <-chan time.Time
		for _, d := range s.open() {
			switch err := s.trySet(ctx, run, d); {
			case err == nil:
			case errors.Is(err, mpcsign.ErrLoadRefused):
				nudge(s.ready)
			case again == nil:
				s.env.Log.Warn("cannot sign yet", "id", d.id, "error", named(err))
				again = time.After(retry.Next())
			}
		}
		select {
		case <-run.Done():
			return
		case <-s.ready:
		case <-again:
		}
	}
}

// trySet is server 1's side of steps 5 and 6.
func (s *server) trySet(ctx context.Context, run *keyedRun, d *openRequest) error {
	var job mpcsign.Job
	var err error
	d.mu.Lock()
	if d.box != nil {
		if set, ok := d.box.NextSet(); ok {
			job, err = s.prepare(d, run, set)
		}
	}
	d.mu.Unlock()
	if job.Share == nil {
		return err
	}
	signature, err := run.Sign(ctx, job)
	job.Done(signature, err) // which the run calls only for a follower
	return err
}

// accept is server 2's side of step 5. Server 1 only names the request and the
// set; all that permits the signature is what this server has checked itself.
func (s *server) accept(ctx context.Context, run *keyedRun, name []byte) (mpcsign.Job, error) {
	id, set, err := parseJobName(name)
	if err != nil {
		return mpcsign.Job{}, err
	}
	d := s.lookup(id)
	if d == nil {
		return mpcsign.Job{}, errUnknown
	}
	ctx, cancel := context.WithTimeout(ctx, settleTime)
	defer cancel()
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(d.unsynced) > 0 && ctx.Err() == nil {
		if _, err := d.box.Signers(set); err == nil {
			break
		}
		news := d.news
		d.mu.Unlock()
		news.await(ctx, news.version)
		d.mu.Lock()
	}
	job, err := s.prepare(d, run, set)
	if err != nil {
		s.env.Log.Warn("declined to sign", "id", id, "error", err)
	}
	return job, err
}

// prepare is the last gate before a server's halves enter the MPC. The caller
// holds d.mu, and sees to it that the job's Done is called.
func (s *server) prepare(d *openRequest, run *keyedRun, set async.Set) (mpcsign.Job, error) {
	switch {
	case d.final != nil:
		return mpcsign.Job{}, asyncclient.EndingError(d.final)
	case d.box == nil:
		return mpcsign.Job{}, asyncclient.ErrUnpaired
	}
	// Days may have passed since the request was admitted.
	if _, err := s.env.Policy.Client(d.request.Client.Fingerprint()); err != nil {
		if !errors.Is(err, policy.ErrUnusable) {
			d.end(failure(fmt.Errorf("%s refuses: %w", s.env.Party, err)))
		}
		return mpcsign.Job{}, err
	}
	signers, err := d.box.Signers(set)
	if err != nil {
		return mpcsign.Job{}, err
	}
	share, err := d.box.Combine(set)
	if err != nil {
		return mpcsign.Job{}, err
	}
	d.abort = run.Close
	run.hold()
	return mpcsign.Job{
		Name: jobName(d.id, set), Mu: d.request.Mu, Share: &share,
		Done: func(signature []byte, err error) {
			share.Wipe()
			run.release(err)
			s.conclude(d, signers, signature, err)
		},
	}, nil
}

// conclude applies the result of a job. After any error but a refused Load, the
// same set is tried again.
func (s *server) conclude(d *openRequest, signers []int, signature []byte, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.abort = nil
	switch {
	case d.final != nil:
	case err == nil:
		d.end(&asyncpb.Ending{Outcome: asyncpb.Ending_OUTCOME_SIGNED, Signature: signature, Signers: asyncclient.ConvertSigners[uint32](signers)})
	case errors.Is(err, mpcsign.ErrLoadRefused):
		s.env.Log.Warn("a set of approvals does not give the key; one of its signers or the other server is at fault", "id", d.id, "signers", signers)
		s.metrics.loadsRefused.Inc()
		d.box.Fail(signers)
		if err := s.store.putFailedSets(d.id, d.box.Failed()); err != nil {
			s.env.Log.Error("cannot store the failed sets", "id", d.id, "error", err)
		}
		d.news.signal()
		d.endIfHopeless()
	}
}
