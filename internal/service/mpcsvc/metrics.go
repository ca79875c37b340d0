package mpcsvc

import (
	"fmt"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/service/party"
)

// The phases of work.
const (
	preprocessing = "preprocessing"
	online        = "online"
)

type metrics struct {
	seconds, ands, bytes, flights, attempts *prometheus.CounterVec // by phase
	runsEnded                               *prometheus.CounterVec
	signatures                              prometheus.Counter
	byEngine, fallbacks                     *prometheus.CounterVec

	mu           sync.Mutex
	totals       map[string]mpcsign.Report // by phase
	lastFallback party.Detail
}

func newMetrics(registry prometheus.Registerer, runs *runTable) *metrics {
	with := promauto.With(registry)
	counter := func(name, help, label string, values ...string) *prometheus.CounterVec {
		vec := with.NewCounterVec(prometheus.CounterOpts{Name: "quorate_mpc_" + name + "_total", Help: help}, []string{label})
		for _, v := range values {
			vec.WithLabelValues(v)
		}
		return vec
	}
	byPhase := func(name, help string) *prometheus.CounterVec {
		return counter(name, help, "phase", preprocessing, online)
	}
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "quorate_mpc_pool_attempts", Help: "Attempts that are ready, in all of this signer's runs."},
		func() float64 {
			ready, _ := runs.totals()
			return float64(ready)
		})
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "quorate_mpc_reserved_bytes", Help: "The part of the memory budget that runs have reserved."},
		func() float64 {
			_, memory := runs.totals()
			return float64(memory)
		})
	return &metrics{
		seconds:    byPhase("seconds", "Time at work, with the waits for peers."),
		ands:       byPhase("and_gates", "AND gates made ready, and those of them evaluated online."),
		bytes:      byPhase("sent_bytes", "Bytes of the protocol sent to other signers."),
		flights:    byPhase("flights", "Times that this signer sent, and then waited for its peers."),
		attempts:   byPhase("attempts", "Attempts prepared, and used up online. Most end in an ordinary rejection."),
		runsEnded:  counter("runs_ended", "Runs that have ended, by cause.", "cause", "failed_check", "timeout", "lost", "retired"),
		signatures: with.NewCounter(prometheus.CounterOpts{Name: "quorate_mpc_signatures_total", Help: "Signatures that this signer has helped to make."}),
		byEngine:   counter("engine_signatures", "The same, by the engine that made them.", "engine", string(majorityEngine), string(pairwiseEngine)),
		fallbacks: counter("fallbacks", "Requests hosted here that the pairwise engine signed, by why the majority engine did not.", "cause",
			causeSize, causeWith, causeAbsent, causeRefused, causeSlow, causeVersion, causeFailed),
		totals: map[string]mpcsign.Report{},
	}
}

func (m *metrics) observe(work mpcsign.Report) {
	phase := preprocessing
	if work.Online {
		phase = online
	}
	m.seconds.WithLabelValues(phase).Add(work.Time.Seconds())
	m.ands.WithLabelValues(phase).Add(float64(work.Ands))
	m.bytes.WithLabelValues(phase).Add(float64(work.Bytes))
	m.flights.WithLabelValues(phase).Add(float64(work.Flights))
	m.attempts.WithLabelValues(phase).Add(float64(work.Attempts))

	m.mu.Lock()
	defer m.mu.Unlock()
	total := m.totals[phase]
	m.totals[phase] = mpcsign.Report{Cost: total.Plus(work.Cost), Attempts: total.Attempts + work.Attempts}
}

func (m *metrics) signed(by engine) {
	m.signatures.Inc()
	m.byEngine.WithLabelValues(string(by)).Inc()
}

func (m *metrics) fellBack(why fallback) {
	m.fallbacks.WithLabelValues(why.cause).Inc()
	if why.cause != causeSize { // the engine's own line says that
		m.mu.Lock()
		defer m.mu.Unlock()
		m.lastFallback = party.Detail{Name: "last pairwise signature", Value: time.Now().UTC().Format(time.RFC3339) + ", since " + why.text}
	}
}

func (m *metrics) details() (details []party.Detail) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.lastFallback.Name != "" {
		details = append(details, m.lastFallback)
	}
	for _, phase := range []string{preprocessing, online} {
		t := m.totals[phase]
		details = append(details, party.Detail{Name: phase, Value: fmt.Sprintf("%d attempts in %v, %d AND gates, %.1f MB sent, %d flights",
			t.Attempts, t.Time.Round(time.Millisecond), t.Ands, float64(t.Bytes)/1e6, t.Flights)})
	}
	return details
}
