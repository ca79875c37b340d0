// Package frontdoor is what the front doors share: their keys, limits, logs and
// metrics, and the serving of HTTP. A door speaks another product's API for one
// client of each group. It holds no share, and knows no profile.
package frontdoor

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
)

// Limits, which docs/front-doors.md states.
const (
	maxKeys = 256
	// maxTurns requests are at work on one key at once. Each key has its own, so
	// that a group that is down or waiting for people holds up no other.
	maxTurns = 16
)

// A Key is one group's key, under the name by which callers know it.
type Key struct {
	Name        string
	Public      *mldsa.VerifyingKey
	Certificate *x509.Certificate // may be nil
	// Sign asks the group, and gives up when ctx ends.
	Sign func(ctx context.Context, in request.Input) ([]byte, error)
}

// A Door serves keys.
type Door struct {
	Keys    []*Key
	Log     *slog.Logger
	Timeout time.Duration // for one request
	Started time.Time

	turns      map[*Key]chan struct{}
	metrics    *prometheus.Registry
	signatures *prometheus.CounterVec
	seconds    *prometheus.HistogramVec
	rejections prometheus.Counter
}

var keyName = regexp.MustCompile(`^\w([\w.-]*\w)?$`)

// New returns the door to keys. api labels its metrics.
func New(api string, keys []*Key, timeout time.Duration, log *slog.Logger) (*Door, error) {
	if len(keys) == 0 || len(keys) > maxKeys {
		return nil, fault.Input(fmt.Errorf("one process serves 1 to %d keys, not %d", maxKeys, len(keys)))
	}
	if timeout <= 0 {
		return nil, fault.Input(errors.New("the timeout must be positive"))
	}
	label := prometheus.Labels{"api": api}
	d := &Door{
		Keys: keys, Log: log, Timeout: timeout, Started: time.Now().UTC().Truncate(time.Second),
		turns: map[*Key]chan struct{}{}, metrics: prometheus.NewRegistry(),
		signatures: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "quorate_door_signatures_total", Help: "Signatures asked of a group, by how they ended.", ConstLabels: label,
		}, []string{"key", "outcome"}),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "quorate_door_signature_seconds", Help: "Time that a group took to sign.", ConstLabels: label,
			Buckets: prometheus.ExponentialBuckets(0.005, 4, 9),
		}, []string{"key"}),
		rejections: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "quorate_door_failed_calls_total", Help: "Calls that were answered with an error.", ConstLabels: label,
		}),
	}
	d.metrics.MustRegister(d.signatures, d.seconds, d.rejections)
	for _, k := range keys {
		if !keyName.MatchString(k.Name) {
			return nil, fault.Input(fmt.Errorf("%q cannot name a key: a name may hold only letters, digits, and _.- between them; choose one with --key", k.Name))
		}
		if d.Key(k.Name) != k {
			return nil, fault.Input(fmt.Errorf("two keys are called %q; give each its own name with --key", k.Name))
		}
		d.turns[k] = make(chan struct{}, maxTurns)
		for _, o := range outcomes {
			d.signatures.WithLabelValues(k.Name, string(o)) // so that the first of each is an increase
		}
	}
	return d, nil
}

// Key returns the key of this name, or nil.
func (d *Door) Key(name string) *Key {
	if i := slices.IndexFunc(d.Keys, func(k *Key) bool { return k.Name == name }); i >= 0 {
		return d.Keys[i]
	}
	return nil
}

// ErrBusy is a request whose time passed before its turn came.
var ErrBusy = fmt.Errorf("%d other requests were at work for all of this one's time", maxTurns)

// InTurn waits for a turn at k, and then runs work. One timeout covers both.
func (d *Door) InTurn(ctx context.Context, k *Key, work func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, d.Timeout)
	defer cancel()
	select {
	case d.turns[k] <- struct{}{}:
		defer func() { <-d.turns[k] }()
		return work(ctx)
	case <-ctx.Done():
		return ErrBusy
	}
}

// Sign asks k's group, within a turn. OutcomeOf sorts its errors.
func (d *Door) Sign(ctx context.Context, k *Key, in request.Input) ([]byte, error) {
	began := time.Now()
	signature, err := k.Sign(ctx, in)
	if deadline, ok := ctx.Deadline(); err != nil && ok && !time.Now().Before(deadline) {
		err = fmt.Errorf("%w: %w", errTimeout, err)
	}
	d.signatures.WithLabelValues(k.Name, string(OutcomeOf(err))).Inc()
	if err == nil {
		d.seconds.WithLabelValues(k.Name).Observe(time.Since(began).Seconds())
	}
	return signature, err
}

// SignInTurn is Sign for a request that is one signature.
func (d *Door) SignInTurn(ctx context.Context, k *Key, in request.Input) (signature []byte, err error) {
	err = d.InTurn(ctx, k, func(ctx context.Context) error {
		signature, err = d.Sign(ctx, k, in)
		return err
	})
	return signature, err
}

// Failed logs and counts a call that was answered with err, under the API's own code for it.
func (d *Door) Failed(peer, code string, err error) {
	d.rejections.Inc()
	d.Log.Warn("refused", "peer", peer, "status", code, "error", err)
}
