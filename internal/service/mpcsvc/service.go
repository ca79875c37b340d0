// Package mpcsvc runs profile mpc in a node. It chooses who signs, puts each
// signer's policy before package mpcsign, and keeps runs within a memory budget.
//
// A signer has up to three parts in one request:
//
//	host      takes it from the client, chooses a set, and offers it to each member
//	leader    the set's lowest member, which starts the set's run and orders its jobs
//	follower  any other member
//
// docs/protocol/mpc.md describes the whole.
package mpcsvc

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

const (
	// defaultAttempts is the size of a pool, if config.toml gives none.
	defaultAttempts = 12
	// localMemory is shared by the signers of a group that runs in one process.
	localMemory = 8 << 30
	// localTimeout stands in for no timeout, where no peer is ever cut off.
	localTimeout = time.Hour

	// tendEvery is how often a daemon looks after its runs and its absent peers.
	tendEvery = time.Second
	// maxBackOff is the longest pause between two tries to start the preferred set.
	maxBackOff = time.Minute
)

type service struct {
	mpcpb.UnimplementedMPCServer
	env       *party.Env
	self      int
	preferred quorum.Set
	attempts  int // to keep in a pool
	timeout   time.Duration
	// unfit says why this signer can be in no run, if it cannot.
	unfit error

	turn    sync.Mutex // for the preferred set's refills
	runs    *runTable
	tickets tickets
	health  *health
	metrics *metrics
}

// New returns the service of a signer.
func New(env *party.Env) (party.Service, error) {
	m, pool := env.Manifest, env.Config.Pool
	s := &service{env: env, self: env.Party.Index, preferred: preferredSet(env), timeout: mpcsign.DefaultTimeout}
	memory := int64(mpcsign.DefaultMemory)
	if env.Daemon {
		s.attempts = max(0, cmp.Or(pool.Attempts, defaultAttempts))
	} else {
		memory, s.timeout = min(memory, localMemory/int64(m.Threshold)), localTimeout
	}
	memory = cmp.Or(int64(min(pool.Memory, 1<<62)), memory)
	if err := pairwise.CheckMemory(m.Params(), m.Threshold, memory); err != nil {
		s.unfit = fault.Refused(fmt.Errorf("%w; raise memory under [pool] in each signer's config.toml, or use profile async for a threshold this large", err))
	}
	s.runs = newRunTable(m, memory, s.preferred)
	s.health = newHealth(env)
	s.metrics = newMetrics(env.Metrics, s.runs)
	return s, nil
}

// preferredSet returns the set that config.toml names, or else the first T signers.
// A reshare can outdate the file, and must not stop the daemon.
func preferredSet(env *party.Env) quorum.Set {
	m, named := env.Manifest, env.Config.Pool.Signers
	if named == nil {
		return quorum.First(m.Threshold)
	}
	if err := m.CheckSigners(named); err != nil {
		env.Log.Warn("ignoring signers under [pool] in config.toml, and preferring the first T", "error", err)
		return quorum.First(m.Threshold)
	}
	return quorum.Of(named[:m.Threshold]...)
}

func (s *service) Register(routes *transport.Routes) {
	routes.Add(&mpcpb.MPC_ServiceDesc, s, transport.Rules{
		// The wait for a chunk allows for the host's own wait for the client.
		mpcpb.MPC_Admit_FullMethodName: {Allow: transport.Signers, Idle: 3 * transport.Patience},
		mpcpb.MPC_Join_FullMethodName:  {Allow: transport.Signers},
	})
}

func (s *service) Run(ctx context.Context) error {
	var wg sync.WaitGroup
	if s.env.Daemon {
		wg.Go(func() { s.tend(ctx) })
		if s.preferred[0] == s.self && s.attempts > 0 && s.unfit == nil {
			wg.Go(func() { s.keep(ctx, s.preferredRun) })
			wg.Go(func() { s.keep(ctx, s.spareRun) })
		}
	}
	<-ctx.Done()
	s.runs.close()
	wg.Wait()
	return nil
}

func (s *service) tend(ctx context.Context) {
	for sleep(ctx, tendEvery) {
		s.runs.endIdle()
		s.health.pingAbsent(ctx)
	}
}

// keep keeps a run going for the preferred set, while all in it are well. start
// returns nil if none is called for.
func (s *service) keep(ctx context.Context, start func() *run) {
	for backOff := time.Duration(0); sleep(ctx, backOff); {
		began, r := time.Now(), (*run)(nil)
		if s.health.allWell(s.preferred) {
			r = start()
		}
		if r == nil {
			backOff = tendEvery / 4
			continue
		}
		<-r.ended
		if !r.spare || r.complaints.gravest() != lost {
			s.health.note(s.self, s.preferred, r.complaints)
		}
		if backOff = min(2*backOff+tendEvery/10, maxBackOff); time.Since(began) > maxBackOff {
			backOff = 0
		}
	}
}

func (s *service) preferredRun() *run {
	r := s.ledRun(s.preferred, true, false)
	s.runs.release(r)
	return r
}

func (s *service) spareRun() *run {
	r := s.runs.leadSpare()
	if r != nil {
		go s.lead(r)
	}
	return r
}

// sleep reports whether ctx outlasts d.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func (s *service) Status(context.Context) party.Status {
	status := party.Status{Avoided: s.health.avoided()}
	if s.unfit != nil {
		status.Problem = s.unfit.Error()
	}
	status.Details = slices.Concat(
		[]party.Detail{{Name: "preferred signers", Value: s.preferred.String()}},
		s.runs.details(),
		s.metrics.details(),
	)
	return status
}

// startRun is this signer's side of starting r, as its leader or a follower.
func (s *service) startRun(r *run, nonce []byte, attempts int) error {
	if s.unfit != nil {
		return s.unfit
	}
	if s.attempts == 0 {
		attempts = 0
	}
	memory, err := s.runs.reserve(r, attempts)
	if err != nil {
		return err
	}
	share, err := s.env.Share.Additive(s.env.Manifest, r.set)
	if err != nil {
		return err
	}
	defer share.Wipe()
	session := sessionOf(s.env.Manifest, r.set, nonce)
	mesh, err := s.env.Mesh(r.ctx, session, r.set.Parties())
	if err != nil {
		return err
	}
	config := mpcsign.Config{
		Key: s.env.Manifest.Key, Session: session,
		Attempts: attempts, Memory: memory, Timeout: s.timeout, Observe: s.metrics.observe,
	}
	if slices.Equal(r.set, s.preferred) {
		config.Turn = &s.turn
	}
	protocol, err := pairwise.Start(r.ctx, mesh, config, &share)
	if err == nil {
		s.runs.started(r, protocol)
		s.env.Log.Debug("run started", "signers", r.set.String(), "round_trip", protocol.Stats().RoundTrip)
	}
	return err
}
