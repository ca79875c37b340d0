package daemon

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/quorate/quorate/internal/service/node"
)

// monitorPatience bounds the reading of a request, and the writing of its reply.
const monitorPatience = 5 * time.Second

// newMonitor serves metrics and health checks. They hold no secret, and no
// client's name or message.
func newMonitor(n *node.Node) *http.Server {
	process := prometheus.NewRegistry()
	process.MustRegister(
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "quorate_epoch", Help: "The party's current epoch."}, func() float64 {
			return float64(n.Manifest().Epoch)
		}),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "quorate_ready", Help: "1 if the party can take part in a signature."}, func() float64 {
			if n.Problem(context.Background()) != "" {
				return 0
			}
			return 1
		}),
	)

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(prometheus.Gatherers{process, n}, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if problem := n.Problem(r.Context()); problem != "" {
			http.Error(w, problem, http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ready")
	})
	return &http.Server{Handler: mux, ReadTimeout: monitorPatience, WriteTimeout: monitorPatience, IdleTimeout: time.Minute, MaxHeaderBytes: 8 << 10}
}
