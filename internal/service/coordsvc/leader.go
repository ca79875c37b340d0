package coordsvc

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/semaphore"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/protocol/coordinator"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

// timeouts are how long the coordinator waits for a signer.
type timeouts struct {
	hedge   time.Duration // before it asks one more signer
	silence time.Duration // for a ping, before it gives up a signer that has not decided
	reply   time.Duration // for a round, or for a standby's decision
}

var (
	// brisk moves off a signer quickly. If that leaves too few, the request is
	// tried once more with patient, so that a group that is only overloaded signs.
	brisk   = timeouts{hedge: 400 * time.Millisecond, silence: 3 * time.Second, reply: time.Second}
	patient = timeouts{hedge: brisk.hedge, silence: brisk.silence, reply: transport.Patience}
	// unhurried is for a group in one process, where nobody is ever cut off.
	unhurried = timeouts{hedge: 24 * time.Hour, silence: 24 * time.Hour, reply: 24 * time.Hour}
)

// leader is the coordinator's service.
type leader struct {
	env      *party.Env
	protocol *coordinator.Coordinator
	health   *health
	memory   *semaphore.Weighted
	inRounds atomic.Int64     // or waiting for memory
	evidence []cachedEvidence // by signer

	attempts prometheus.Counter
	faults   *prometheus.CounterVec
}

func newLeader(env *party.Env) (party.Service, error) {
	protocol, err := coordinator.New(env.Manifest)
	if err != nil {
		return nil, err
	}
	with := promauto.With(env.Metrics)
	return &leader{
		env: env, protocol: protocol, health: newHealth(env), evidence: make([]cachedEvidence, env.Manifest.Signers()),
		memory: semaphore.NewWeighted(roundsMemory),
		attempts: with.NewCounter(prometheus.CounterOpts{
			Name: "quorate_attempts_total", Help: "Signing attempts, of which most end in an ordinary rejection.",
		}),
		faults: with.NewCounterVec(prometheus.CounterOpts{
			Name: "quorate_signer_faults_total", Help: "Times that a request went on without a signer, by signer and cause.",
		}, []string{"signer", "cause"}),
	}, nil
}

func (*leader) Register(*transport.Routes) {}

func (l *leader) Run(ctx context.Context) error {
	for l.env.Daemon && ctx.Err() == nil {
		l.health.probe(ctx)
		select {
		case <-time.After(probeEvery):
		case <-ctx.Done():
		}
	}
	return nil
}

func (l *leader) Status(ctx context.Context) party.Status {
	if !l.env.Daemon {
		return party.Status{}
	}
	l.health.probe(ctx)
	m := l.env.Manifest
	s := party.Status{Avoided: l.health.avoided()}
	ready := m.Signers() - len(s.Avoided)
	s.Details = []party.Detail{{Name: "signers ready", Value: fmt.Sprint(ready)}}
	if ready < m.Threshold {
		s.Problem = fmt.Sprintf("it needs %d signers and has %d", m.Threshold, ready)
	}
	return s
}

func (l *leader) Sign(ctx context.Context, job *party.AdmittedRequest) (*party.Signed, error) {
	if !l.env.Daemon {
		return l.try(ctx, job, unhurried, nil)
	}
	var timedOut bool
	signed, err := l.try(ctx, job, brisk, &timedOut)
	behind := someAreBehind(err)
	if behind {
		select {
		case <-time.After(timeToFollow):
		case <-ctx.Done():
		}
	}
	if err != nil && (timedOut || behind) && ctx.Err() == nil {
		return l.try(ctx, job, patient, nil)
	}
	return signed, err
}

// timeToFollow is for signers that have yet to take this epoch's certificate,
// which is on its way to them.
const timeToFollow = time.Second

// someAreBehind reports whether err is a missing quorum that an earlier epoch may explain.
func someAreBehind(err error) bool {
	short, ok := errors.AsType[*quorum.Error](err)
	if !ok || errors.Is(err, fault.ErrDenied) {
		return false
	}
	return slices.ContainsFunc(slices.Collect(maps.Values(short.Missing)), func(why error) bool {
		return errors.Is(why, transport.ErrUnknownToPeer) || errors.Is(why, transport.ErrWrongEpoch)
	})
}

// try sets *timedOut, if it is not nil, when it left out a signer for being slow.
func (l *leader) try(ctx context.Context, job *party.AdmittedRequest, t timeouts, timedOut *bool) (*party.Signed, error) {
	search, err := l.newQuorumSearch(job, l.health.prefer(job.With), t)
	if err != nil {
		return nil, err
	}
	var result coordinator.Result
	defer func() { search.dismiss(result.Set) }()
	signers, err := search.gather(ctx)
	if err != nil {
		return nil, err
	}
	result, err = l.rounds(ctx, coordinator.SignParams{Mu: job.Request.Mu, Signers: signers, Dial: search.dial, Timeout: t.reply})
	l.attempts.Add(float64(result.Attempts))
	missing := map[int]error{}
	for _, f := range result.Faults {
		if f.Kind == coordinator.Cheated {
			l.noteBlame(job, f, cheated)
			f.Err = fmt.Errorf("it cheated: %w", f.Err)
		} else if errors.Is(f.Err, coordinator.ErrWithheld) {
			l.noteBlame(job, f, withheld)
		} else if !errors.Is(f.Err, feed.ErrSource) {
			l.noteFailure(f.Signer, f.Err)
		}
		missing[f.Signer] = f.Err
		if timedOut != nil && errors.Is(f.Err, errSlow) {
			*timedOut = true
		}
	}
	if errors.Is(err, fault.ErrNoQuorum) || err != nil && ctx.Err() != nil {
		return nil, search.noQuorum(ctx, missing)
	}
	if err != nil {
		return nil, err
	}
	l.health.signed(result.Set)
	return &party.Signed{Signature: result.Signature, Signers: result.Set}, nil
}

// At most maxRounds requests are in their rounds at once. Together they hold about
// roundsMemory, at attemptMemory for each attempt and party. The others wait.
const (
	maxRounds     = 16
	roundsMemory  = 16 << 20
	attemptMemory = 20 << 10
)

// rounds runs the protocol. While requests wait, batches are as narrow as on the
// fastest network, since wider ones would add to the load.
func (l *leader) rounds(ctx context.Context, job coordinator.SignParams) (coordinator.Result, error) {
	began := time.Now()
	need := l.env.Manifest.Threshold
	var roundTrip time.Duration
	if l.inRounds.Add(1) <= maxRounds {
		roundTrip = l.health.roundTrip(job.Signers[:need])
	}
	defer l.inRounds.Add(-1)
	job.Batch = coordinator.BatchSize(roundTrip)
	memory := min(max(int64(job.Batch*(need+1)*attemptMemory), roundsMemory/maxRounds), roundsMemory/2)
	if err := l.memory.Acquire(ctx, memory); err != nil {
		return coordinator.Result{}, err
	}
	defer l.memory.Release(memory)
	job.Signers = l.health.demoteFailed(job.Signers, began) // while this request waited
	return l.protocol.Sign(ctx, job)
}

func (l *leader) noteFailure(signer int, err error) {
	c := down
	switch {
	case errors.Is(err, fault.ErrRefused) && policy.AwaitsPerson(err):
		return
	case errors.Is(err, errSlow):
		c = slow
	case errors.Is(err, fault.ErrRefused), errors.Is(err, fault.ErrInput):
		c = refusing
	}
	l.faults.WithLabelValues(group.Signer(signer).String(), c.String()).Inc()
	l.health.set(signer, c, err.Error())
}

func (l *leader) noteBlame(job *party.AdmittedRequest, f coordinator.Fault, c condition) {
	l.faults.WithLabelValues(group.Signer(f.Signer).String(), c.String()).Inc()
	l.health.set(f.Signer, c, f.Error())
	l.env.Audit.Note(audit.Entry{
		Event: audit.Failed, Operation: "blame", Request: job.Request.ID.String(), Epoch: l.env.Manifest.Epoch, Detail: f.Error(),
	})
}
