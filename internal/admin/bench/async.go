package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
)

// asyncAttempts is the size of the servers' pool, as in a daemon.
const asyncAttempts = 32

func init() {
	register(benchmark{
		operation: OperationSign, profile: group.ProfileAsync, run: runAsync,
		memory: func(c Case) int64 { return 2 * pairwise.Estimate(c.Params, 2, asyncAttempts, 1) },
	})
}

// asyncServers are the two servers of a group, without their disks.
type asyncServers struct {
	dealt  *group.Dealt
	client *group.Identity
	// talk carries the images of approvals, beside the run's own connection.
	talk []link.Mesh
	runs [2]*mpcsign.Run
	// jobs hands server 2 its part in the next signature.
	jobs chan mpcsign.Job
}

// runAsync measures from the arrival of the last approval at both servers until
// both have the signature. The earlier approvals came and were checked before.
func runAsync(ctx context.Context, c Case, m *meter) error {
	var loops sync.WaitGroup
	defer loops.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	s, err := startAsync(ctx, c, m, &loops)
	if err != nil {
		return err
	}
	leader := s.runs[0]
	if err := m.warmUp(func() error { return leader.Fill(ctx) }); err != nil {
		return err
	}
	var approving, checking, beforeLoad time.Duration
	runs := 0
	for ; m.more(); runs++ {
		r, err := s.open(ctx)
		if err != nil {
			return err
		}
		before := leader.Stats()
		if err := m.online(func() (outcome, error) {
			err := s.finish(ctx, r)
			after := leader.Stats()
			return outcome{
				attempts: int(after.Tried - before.Tried), consumed: int(after.Attempts - before.Attempts), batches: int(after.Batches - before.Batches),
			}, err
		}); err != nil {
			return err
		}
		approving, checking, beforeLoad = approving+r.approving, checking+r.checking, beforeLoad+r.beforeLoad
		if err := m.ahead(func() (int, error) {
			err := leader.Fill(ctx)
			return int(leader.Stats().Prepared - before.Prepared), err
		}); err != nil {
			return err
		}
	}
	m.figure("CPU ms for all T signers to approve", ms(approving)/float64(runs))
	m.figure("CPU ms for both servers to check the first T − 1 approvals", ms(checking)/float64(runs))
	m.figure("ms from the last approval to the Load", ms(beforeLoad)/float64(runs))
	return nil
}

func startAsync(ctx context.Context, c Case, m *meter, loops *sync.WaitGroup) (*asyncServers, error) {
	s := &asyncServers{talk: m.network(2), jobs: make(chan mpcsign.Job, 1)}
	var err error
	if s.dealt, err = c.deal(); err != nil {
		return nil, err
	}
	if s.client, err = group.NewIdentity(); err != nil {
		return nil, err
	}
	config := mpcsign.Config{
		Key: s.dealt.Manifest.Key, Session: digest.Of("bench", []byte(rand.Text())), Attempts: asyncAttempts, Loads: 1, Manual: true,
	}
	meshes := m.network(2)
	return s, eachServer(ctx, func(_ context.Context, i int) (err error) {
		if s.runs[i], err = pairwise.Start(ctx, meshes[i], config, nil); err != nil {
			return err
		}
		// Why a loop ends shows in the leader's next call.
		if i == 0 {
			loops.Go(func() { _ = s.runs[0].Lead(ctx) })
			return nil
		}
		loops.Go(func() {
			_ = s.runs[1].Follow(ctx, func(ctx context.Context, _ []byte) (mpcsign.Job, error) {
				select {
				case job := <-s.jobs:
					return job, nil
				case <-ctx.Done():
					return mpcsign.Job{}, context.Cause(ctx)
				}
			})
		})
		return nil
	})
}

func eachServer(ctx context.Context, work func(ctx context.Context, i int) error) error {
	both, ctx := errgroup.WithContext(ctx)
	for i := range 2 {
		both.Go(func() error { return work(ctx, i) })
	}
	return both.Wait()
}

// An asyncRequest is open on both servers.
type asyncRequest struct {
	request *request.Request
	call    *async.Call
	boxes   [2]*async.Box
	last    []byte // the approval that has yet to arrive

	approving, checking, beforeLoad time.Duration
}

// open returns a request that has T − 1 approvals.
func (s *asyncServers) open(ctx context.Context) (r *asyncRequest, err error) {
	m := s.dealt.Manifest
	r = new(asyncRequest)
	if r.request, err = request.New(ctx, m, s.client, request.Input{Message: request.Bytes([]byte(rand.Text()))}, time.Hour); err != nil {
		return nil, err
	}
	subject, err := async.ForSigning(m, r.request)
	if err != nil {
		return nil, err
	}
	var keys [2]*async.Key
	for i := range keys {
		if keys[i], err = async.NewKey(subject, i+1, s.dealt.Of(group.Server(i+1)).Identity); err != nil {
			return nil, err
		}
	}
	if r.call, err = async.NewCall(subject, [2][]byte{keys[0].Offer(), keys[1].Offer()}); err != nil {
		return nil, err
	}
	approvals, began := make([][]byte, m.Threshold), cpuTime()
	for i := range approvals {
		if approvals[i], err = r.call.Approve(s.dealt.Of(group.Signer(i + 1))); err != nil {
			return nil, err
		}
	}
	r.last, r.approving = approvals[0], cpuTime()-began
	err = eachServer(ctx, func(ctx context.Context, i int) error {
		r.boxes[i] = async.NewBox(r.call, keys[i])
		return s.receive(ctx, r, i, approvals[1:]...)
	})
	r.checking = cpuTime() - began - r.approving
	return r, err
}

func (s *asyncServers) receive(ctx context.Context, r *asyncRequest, i int, approvals ...[]byte) error {
	for _, encoded := range approvals {
		decision, err := r.call.Verify(encoded)
		if err == nil {
			err = r.boxes[i].Add(decision)
		}
		if err != nil {
			return err
		}
	}
	return r.boxes[i].Reconcile(ctx, s.talk[i].Conns[1-i])
}

// finish takes the last approval, and signs.
func (s *asyncServers) finish(ctx context.Context, r *asyncRequest) error {
	began := time.Now()
	return eachServer(ctx, func(ctx context.Context, i int) error {
		box := r.boxes[i]
		defer box.Wipe()
		if err := s.receive(ctx, r, i, r.last); err != nil {
			return err
		}
		set, ok := box.NextSet()
		if !ok {
			return errors.New("an honest approval was set aside")
		}
		share, err := box.Combine(set)
		if err != nil {
			return err
		}
		defer share.Wipe()
		job := mpcsign.Job{Mu: r.request.Mu, Share: &share}
		if i == 1 {
			return s.follow(ctx, job)
		}
		r.beforeLoad = time.Since(began)
		signature, err := s.runs[0].Sign(ctx, job)
		if err != nil {
			return err
		}
		return s.dealt.Manifest.Key.VerifyMu(&job.Mu, signature)
	})
}

func (s *asyncServers) follow(ctx context.Context, job mpcsign.Job) error {
	done := make(chan error, 1)
	job.Done = func(_ []byte, err error) { done <- err }
	s.jobs <- job
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
