package node

import (
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	dto "github.com/prometheus/client_model/go"
	"golang.org/x/time/rate"

	"github.com/quorate/quorate/internal/transport"
)

// metrics are those that last through epochs.
type metrics struct {
	registry *prometheus.Registry
	requests *prometheus.CounterVec
	seconds  prometheus.Histogram
	open     prometheus.Gauge
	refusals *prometheus.CounterVec

	log     *slog.Logger
	logRate *rate.Limiter // so that a flood does not fill the disk
}

func newMetrics(log *slog.Logger) *metrics {
	registry := prometheus.NewRegistry()
	with := promauto.With(registry)
	return &metrics{
		registry: registry, log: log, logRate: rate.NewLimiter(rate.Every(time.Second), 20),
		requests: with.NewCounterVec(prometheus.CounterOpts{
			Name: "quorate_requests_total", Help: "Requests from clients that this party led, by result.",
		}, []string{"result"}),
		seconds: with.NewHistogram(prometheus.HistogramOpts{
			Name: "quorate_signature_seconds", Help: "Time from a request to its signature.",
			Buckets: prometheus.ExponentialBuckets(0.002, 2, 16),
		}),
		open: with.NewGauge(prometheus.GaugeOpts{Name: "quorate_requests_open", Help: "Requests that this party is leading now."}),
		refusals: with.NewCounterVec(prometheus.CounterOpts{
			Name: "quorate_peers_refused_total", Help: "Connections and calls turned away before any handler ran, by reason.",
		}, []string{"reason"}),
	}
}

// Gather implements [prometheus.Gatherer]. The metrics hold no secret, and no
// client's name or message.
func (n *Node) Gather() ([]*dto.MetricFamily, error) {
	return prometheus.Gatherers{n.metrics.registry, n.current.Load().registry}.Gather()
}

func (m *metrics) refused(why transport.Refusal, err error) {
	m.refusals.WithLabelValues(string(why)).Inc()
	if m.logRate.Allow() {
		m.log.Warn("peer refused", "reason", string(why), "error", err)
	}
}
