package coordsvc

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/semaphore"

	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

const (
	probeEvery   = 2 * time.Second
	probeTimeout = time.Second
	// probeFresh is how long one round of probes answers for.
	probeFresh = 100 * time.Millisecond
	// penalty is how long a signer that was slow or refused is asked after the others.
	penalty = 30 * time.Second
)

// A condition is what the coordinator last saw of a signer. The worse it is, the
// later the signer is asked. Every signer is asked before a request fails.
type condition int

const (
	well     condition = iota
	refusing           // passes with time
	slow               // passes with time
	down               // passes when a probe succeeds
	withheld           // did not open after a failed verdict; passes only when it helps to sign
	cheated            // likewise
)

func (c condition) String() string {
	return [...]string{"well", "refusing", "slow", "down", "withheld", "cheated"}[c]
}

type standing struct {
	condition condition
	why       string
	since     time.Time
}

func (s standing) now() condition {
	if s.condition < down && time.Since(s.since) > penalty {
		return well
	}
	return s.condition
}

// health orders the signers.
type health struct {
	env *party.Env
	up  *prometheus.GaugeVec

	mu      sync.Mutex
	signers []standing // signer i is at i-1
	// roundTrips are the fastest pings, which tell distance from load.
	roundTrips []time.Duration

	probing *semaphore.Weighted // held for a round of probes; guards probed
	probed  time.Time
}

func newHealth(env *party.Env) *health {
	n := env.Manifest.Signers()
	return &health{env: env, probing: semaphore.NewWeighted(1), signers: make([]standing, n), roundTrips: make([]time.Duration, n), up: promauto.With(env.Metrics).NewGaugeVec(prometheus.GaugeOpts{
		Name: "quorate_signer_up", Help: "1 if the signer told the coordinator's latest probe that it is ready.",
	}, []string{"signer"})}
}

// prefer sorts candidates, best first. Ties keep their order, so that one set
// signs for as long as it is well, and its round 1 is always done ahead.
func (h *health) prefer(candidates []int) []int {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := make([]condition, len(h.signers))
	for i, s := range h.signers {
		now[i] = s.now()
	}
	return slices.SortedStableFunc(slices.Values(candidates), func(a, b int) int { return cmp.Compare(now[a-1], now[b-1]) })
}

// demoteFailed moves the signers that have been slow or worse since a time to the end.
func (h *health) demoteFailed(signers []int, since time.Time) []int {
	h.mu.Lock()
	defer h.mu.Unlock()
	var kept, demoted []int
	for _, i := range signers {
		if s := h.signers[i-1]; s.condition >= slow && s.since.After(since) {
			demoted = append(demoted, i)
		} else {
			kept = append(kept, i)
		}
	}
	return append(kept, demoted...)
}

// set records a failure, unless a worse one is known.
func (h *health) set(signer int, c condition, why string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	old := h.signers[signer-1].now()
	if c < old {
		return
	}
	h.signers[signer-1] = standing{c, why, time.Now()}
	if c > old || c >= withheld {
		level := map[condition]slog.Level{refusing: slog.LevelInfo, slow: slog.LevelWarn, down: slog.LevelWarn, withheld: slog.LevelError, cheated: slog.LevelError}[c]
		h.env.Log.Log(context.Background(), level, "avoiding a signer", "signer", group.Signer(signer).String(), "cause", c.String(), "error", why)
	}
}

// clear forgets the conditions from least to most, for one signer. The caller holds h.mu.
func (h *health) clear(signer int, least, most condition) {
	if c := h.signers[signer-1].now(); least <= c && c <= most {
		if c >= down {
			h.env.Log.Info("a signer is back", "signer", group.Signer(signer).String())
		}
		h.signers[signer-1] = standing{}
	}
}

func (h *health) signed(set quorum.Set) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, i := range set {
		h.clear(i, refusing, cheated)
	}
}

// roundTrip returns that of the farthest signer of set, or 0 before any probe.
func (h *health) roundTrip(set []int) (longest time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, i := range set {
		longest = max(longest, h.roundTrips[i-1])
	}
	return longest
}

// avoided lists the signers that cannot be counted on. One that was slow or
// refused a request is not among them: it may well take the next.
func (h *health) avoided() map[group.Party]string {
	h.mu.Lock()
	defer h.mu.Unlock()
	avoided := map[group.Party]string{}
	for i, s := range h.signers {
		if s.condition >= down {
			avoided[group.Signer(i+1)] = s.why
		}
	}
	return avoided
}

// probe asks every signer for its status, unless that has just been done.
func (h *health) probe(ctx context.Context) {
	if h.probing.Acquire(ctx, 1) != nil {
		return
	}
	defer h.probing.Release(1)
	if time.Since(h.probed) < probeFresh {
		return
	}
	var wg sync.WaitGroup
	for i := 1; i <= len(h.signers); i++ {
		wg.Go(func() {
			problem := h.problemOf(ctx, i)
			if ctx.Err() != nil {
				return
			}
			up := h.up.WithLabelValues(group.Signer(i).String())
			if problem != "" {
				up.Set(0)
				h.set(i, down, problem)
				return
			}
			up.Set(1)
			// The probe may have had to connect, so time a ping after it.
			began := time.Now()
			err := party.Ping(ctx, h.env.Dial(group.Signer(i)), probeTimeout)
			took := time.Since(began)
			h.mu.Lock()
			defer h.mu.Unlock()
			h.clear(i, down, down)
			if err == nil {
				h.roundTrips[i-1] = min(cmp.Or(h.roundTrips[i-1], took), took)
			}
		})
	}
	wg.Wait()
	h.probed = time.Now()
}

func (h *health) problemOf(ctx context.Context, signer int) string {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	reply, err := nodepb.NewNodeClient(h.env.Dial(group.Signer(signer))).Status(ctx, &nodepb.StatusRequest{})
	hash := h.env.Manifest.Hash()
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return party.ErrSilent.Error()
	case err != nil:
		return err.Error()
	case !bytes.Equal(reply.GetManifestHash(), hash[:]):
		return fmt.Sprintf("it holds another manifest, of epoch %d", reply.GetEpoch())
	}
	return textfile.Visible(fmt.Sprintf("%.500s", reply.GetProblem()))
}
