package asyncsvc

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

type metrics struct {
	endings, decisions, runsLost *prometheus.CounterVec
	loadsRefused                 prometheus.Counter
}

func newMetrics(s *server) *metrics {
	with := promauto.With(s.env.Metrics)
	opts := func(name, help string) prometheus.Opts {
		return prometheus.Opts{Namespace: "quorate", Subsystem: "async", Name: name, Help: help}
	}
	counters := func(name, help, label string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts(opts(name, help)), []string{label})
	}
	gauge := func(name, help string, value func(pool mpcsign.Stats) int) {
		with.NewGaugeFunc(prometheus.GaugeOpts(opts(name, help)), func() float64 {
			pool, _ := s.runs.state()
			return float64(value(pool))
		})
	}
	gauge("open_requests", "Requests that wait for approvals or for their signature.", func(mpcsign.Stats) int { return len(s.open()) })
	gauge("pool_attempts", "Attempts that are prepared.", func(pool mpcsign.Stats) int { return pool.Ready })
	gauge("pool_loads", "Loads that are prepared.", func(pool mpcsign.Stats) int { return pool.ReadyLoads })
	gauge("pool_full", "1 if there is a pool, and it is full.", func(pool mpcsign.Stats) int {
		if pool.Target > 0 && pool.Full() {
			return 1
		}
		return 0
	})
	return &metrics{
		endings:      counters("requests_total", "Requests that have ended.", "outcome"),
		decisions:    counters("decisions_total", "Approvals and denials stored, and decisions refused.", "kind"),
		runsLost:     counters("runs_lost_total", "MPC runs that ended or could not start.", "cause"),
		loadsRefused: with.NewCounter(prometheus.CounterOpts(opts("loads_refused_total", "Sets of approvals that did not give the key."))),
	}
}
