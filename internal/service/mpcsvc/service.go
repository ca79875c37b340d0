// Package mpcsvc runs profile mpc in a node. It chooses who signs and with which
// engine, puts each signer's policy before package mpcsign, and keeps runs within
// a memory budget.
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
	// defaultAttempts is the size of a pairwise pool, if config.toml gives none.
	defaultAttempts = 12
	// localMemory is shared by the signers of a group that runs in one process.
	localMemory = 8 << 30
	// localTimeout stands in for no timeout, where no peer is ever cut off.
	localTimeout = time.Hour
)

type service struct {
	mpcpb.UnimplementedMPCServer
	env  *party.Env
	self int
	// The sets that sign while all is well. The second is nil if the group cannot
	// use the majority engine.
	preferred, preferredMajority quorum.Set
	attempts                     int // to keep in a pool: 0 for the engine's default, negative for none
	timeout                      time.Duration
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
	s := &service{env: env, self: env.Party.Index, attempts: -1, timeout: mpcsign.DefaultTimeout}
	s.preferred, s.preferredMajority = preferredSets(env)
	memory := int64(mpcsign.DefaultMemory)
	if env.Daemon {
		s.attempts = pool.Attempts
	} else {
		memory, s.timeout = min(memory, localMemory/int64(m.Threshold)), localTimeout
	}
	memory = cmp.Or(int64(min(pool.Memory, 1<<62)), memory)
	if err := pairwise.CheckMemory(m.Params(), m.Threshold, memory); err != nil {
		s.unfit = fault.Refused(fmt.Errorf("%w; raise memory under [pool] in each signer's config.toml, or use profile async for a threshold this large", err))
	}
	s.runs = newRunTable(m, memory, s.preferred)
	if env.Budget != nil {
		s.runs.host = env.Host
	}
	s.health = newHealth(env)
	s.metrics = newMetrics(env.Metrics, s.runs)
	return s, nil
}

// preferredSets takes the signers that config.toml names, and then the lowest.
// A reshare can outdate the file, and must not stop the daemon.
func preferredSets(env *party.Env) (pairwise, majority quorum.Set) {
	m, order := env.Manifest, slices.Clone(env.Config.Pool.Signers)
	if err := m.CheckSigners(order); order != nil && err != nil {
		env.Log.Warn("ignoring signers under [pool] in config.toml, and preferring the first", "error", err)
		order = nil
	}
	for i := 1; i <= m.Signers(); i++ {
		if !slices.Contains(order, i) {
			order = append(order, i)
		}
	}
	if size := majoritySize(m); size > 0 {
		majority = quorum.Of(order[:size]...)
	}
	return quorum.Of(order[:m.Threshold]...), majority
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
	}
	<-ctx.Done()
	s.runs.close()
	wg.Wait()
	return nil
}

func (s *service) Status(context.Context) party.Status {
	status := party.Status{Avoided: s.health.avoided()}
	if s.unfit != nil {
		status.Problem = s.unfit.Error()
	}
	status.Details = slices.Concat(
		[]party.Detail{{Name: "preferred signers", Value: s.preferred.String()}, s.engineDetail()},
		s.runs.details(),
		s.metrics.details(),
	)
	return status
}

// engineDetail says which engine this signer expects to sign, and why.
func (s *service) engineDetail() party.Detail {
	var text string
	switch running, best := s.runs.majority(), s.bestMajority(); {
	case running != nil && s.health.resting(running) == "":
		text = fmt.Sprintf("majority, among signers %s", running)
	case best != nil:
		text = fmt.Sprintf("majority, if signers %s are up and willing", best)
	default:
		text = "pairwise, since " + s.whyNoMajority(quorum.First(s.env.Manifest.Signers())).text
	}
	return party.Detail{Name: "engine", Value: text}
}

// poolSize returns how many attempts a run that this signer leads keeps ready. A
// majority's run takes that as a ceiling, and follows the demand.
func (s *service) poolSize(r *run) int {
	switch {
	case !r.pooled:
		return 0
	case s.engineOf(r.set) == majorityEngine:
		return cmp.Or(s.attempts, mpcsign.MaxAttempts)
	case s.env.Budget != nil:
		return s.attempts // a pairwise pool is too large for each of many keys to have one
	}
	return cmp.Or(s.attempts, defaultAttempts)
}

// awaitStart returns once this signer may start r, as its leader or a follower.
func (s *service) awaitStart(r *run) error {
	if s.unfit != nil || !s.env.Daemon {
		return s.unfit
	}
	return s.env.Runs.Await(r.ctx, r.set)
}

// startRun is this signer's side of starting r, after awaitStart.
func (s *service) startRun(r *run, nonce []byte, attempts int) error {
	if s.attempts < 0 {
		attempts = 0
	}
	memory, err := s.runs.reserve(r, attempts)
	if err != nil {
		return err
	}
	session := sessionOf(s.env.Manifest, r.set, nonce)
	mesh, err := s.env.Mesh(r.ctx, session, r.set.Parties())
	if err != nil {
		return err
	}
	if r.led {
		r.pulse.watch(mesh)
	}
	config := mpcsign.Config{
		Key: s.env.Manifest.Key, Session: session,
		Attempts: attempts, Memory: memory, Timeout: s.timeout, Observe: s.metrics.observe,
	}
	if slices.Equal(r.set, s.preferred) {
		config.Turn = &s.turn
	}
	protocol, err := s.startEngine(r.ctx, r.set, mesh, config)
	if err == nil {
		s.runs.started(r, protocol)
		s.env.Log.Debug("run started", "signers", r.set.String(), "engine", s.engineOf(r.set), "round_trip", protocol.Stats().RoundTrip)
	}
	return err
}

// signedIn books this signer's part in a signature.
func (s *service) signedIn(r *run) {
	s.runs.signed(r)
	s.metrics.signed(s.engineOf(r.set))
}
