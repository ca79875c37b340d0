package asyncsvc

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// What a daemon keeps prepared, unless config.toml says otherwise. A signature
// takes one Load and, on average, four or five attempts.
const (
	defaultAttempts = 32
	attemptsPerLoad = 8
)

const nonceSize = 32

// bothServers is the one set whose runs a server limits.
var bothServers = quorum.First(2)

// runs is a server's side of the MPC runs that the two hold, one at a time.
type runs struct {
	// invited holds the session that server 1 has asked server 2 to join.
	invited chan digest.Digest

	mu      sync.Mutex
	current *mpcsign.Run
	lastErr error // why there is no current run
	// quiet is when lastErr becomes a problem.
	quiet time.Time
}

func (r *runs) set(run *mpcsign.Run, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.current, r.lastErr, r.quiet = run, err, time.Time{}
	if errors.Is(err, errSpent) {
		r.quiet = time.Now().Add(asyncclient.CallTimeout)
	}
}

// wasLost reports whether the last run has ended in any way but after its work.
func (r *runs) wasLost() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.lastErr != nil && !errors.Is(r.lastErr, errSpent)
}

// state describes the current run and its pool, or says why there is none.
func (r *runs) state() (stats mpcsign.Stats, problem string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.current != nil {
		return r.current.Stats(), ""
	}
	if r.lastErr != nil && !time.Now().Before(r.quiet) {
		problem = r.lastErr.Error()
	}
	return stats, problem
}

func (s *server) runConfig(session digest.Digest) mpcsign.Config {
	pool := s.env.Config.Pool
	c := mpcsign.Config{Key: s.env.Manifest.Key, Session: session, Memory: int64(min(pool.Memory, 1<<62))}
	if s.env.Daemon && pool.Attempts >= 0 {
		if c.Attempts = pool.Attempts; c.Attempts == 0 {
			c.Attempts = defaultAttempts
		}
		c.Loads = (c.Attempts + attemptsPerLoad - 1) / attemptsPerLoad
	}
	return c
}

// join starts the run that both servers have named.
func (s *server) join(ctx context.Context, session digest.Digest) (*keyedRun, error) {
	if s.env.Daemon && s.runs.wasLost() {
		if err := s.env.Runs.Await(ctx, bothServers); err != nil {
			return nil, err
		}
	}
	meeting, cancel := context.WithTimeout(ctx, asyncclient.CallTimeout)
	defer cancel()
	mesh, err := s.env.Mesh(meeting, session, servers[:])
	if err != nil {
		return nil, err
	}
	run, err := pairwise.Start(ctx, mesh, s.runConfig(session), nil)
	if err != nil {
		_ = mesh.Close()
		return nil, err
	}
	s.runs.set(run, nil)
	// A new run is the sign that the other server may have restarted.
	for _, d := range s.open() {
		d.doubt()
	}
	return &keyedRun{Run: run, linger: linger * time.Duration(1+s.self)}, nil
}

// lost records why there is no run. A failed check is told from a lost
// connection, since only the first is a sign of cheating.
func (s *server) lost(err error) {
	peer := servers[1-s.self]
	_, failed := abort.As(err)
	switch err = named(err); {
	case failed:
		s.env.Runs.Failed(bothServers, err.Error())
		s.env.Log.Error("the other server failed a check; the run and its pool are destroyed", "peer", peer, "error", err)
		s.metrics.runsLost.WithLabelValues("failed_check").Inc()
	case !errors.Is(err, errSpent):
		s.env.Log.Debug("no run with the other server", "peer", peer, "error", err)
		s.metrics.runsLost.WithLabelValues("no_answer").Inc()
	}
	s.runs.set(nil, fmt.Errorf("no MPC run with %s: %w", peer, err))
}

func sessionOf(first, second []byte) digest.Digest { return digest.Of("async/run", first, second) }

func newNonce() []byte {
	nonce := make([]byte, nonceSize)
	_, _ = rand.Read(nonce) // never fails
	return nonce
}

// lead is server 1's loop. A daemon keeps a run going at all times, so that its
// pool is warm.
func (s *server) lead(ctx context.Context) {
	if !s.env.Daemon {
		select {
		case <-ctx.Done():
		case <-s.ready:
		}
	}
	for retry := asyncclient.Backoff(0); ctx.Err() == nil; timespan.Sleep(ctx, retry.Next()) {
		began := time.Now()
		err := s.leadRun(ctx)
		for errors.Is(err, errSpent) && ctx.Err() == nil {
			s.lost(err)
			retry, err = 0, s.leadRun(ctx)
		}
		if ctx.Err() != nil {
			return
		}
		s.lost(err)
		if time.Since(began) > time.Minute {
			retry = 0
		}
		if !s.env.Daemon {
			// Within one process nothing will mend, and someone is waiting.
			for _, d := range s.open() {
				d.finish(failure(named(err)))
			}
		}
	}
}

func (s *server) leadRun(ctx context.Context) error {
	calling, cancel := context.WithTimeout(ctx, asyncclient.CallTimeout)
	defer cancel()
	nonce := newNonce()
	answer, err := s.peer.StartRun(calling, &asyncpb.StartRunRequest{Nonce: nonce})
	if err != nil {
		return err
	}
	run, err := s.join(ctx, sessionOf(nonce, answer.GetNonce()))
	if err != nil {
		return err
	}
	var signing sync.WaitGroup
	signing.Go(func() { s.signReady(ctx, run) })
	err = run.Lead(ctx)
	signing.Wait()
	return run.cause(err)
}

// StartRun implements [asyncpb.AsyncServer].
func (s *server) StartRun(_ context.Context, in *asyncpb.StartRunRequest) (*asyncpb.StartRunResponse, error) {
	if len(in.GetNonce()) != nonceSize {
		return nil, fault.Input(errors.New("the nonce has the wrong length"))
	}
	nonce := newNonce()
	select {
	case s.runs.invited <- sessionOf(in.GetNonce(), nonce):
		return &asyncpb.StartRunResponse{Nonce: nonce}, nil
	default:
		return nil, transport.Busy("another run is about to start")
	}
}

// follow is server 2's loop. A new run replaces the old, whose other end may
// have died without a word.
func (s *server) follow(ctx context.Context) {
	if s.env.Daemon {
		s.runs.set(nil, fmt.Errorf("%s has not called yet", servers[0]))
	}
	var following sync.WaitGroup
	for leave := func() {}; ; {
		select {
		case <-ctx.Done():
			leave()
			following.Wait()
			return
		case session := <-s.runs.invited:
			leave()
			following.Wait()
			leave = s.startFollowing(ctx, session, &following)
		}
	}
}

func (s *server) startFollowing(ctx context.Context, session digest.Digest, following *sync.WaitGroup) (leave func()) {
	ctx, leave = context.WithCancel(ctx)
	following.Go(func() {
		run, err := s.join(ctx, session)
		if err == nil {
			err = run.Follow(ctx, func(ctx context.Context, name []byte) (mpcsign.Job, error) { return s.accept(ctx, run, name) })
			err = run.cause(err)
		}
		s.lost(err)
	})
	return leave
}
