package daemon

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	dto "github.com/prometheus/client_model/go"

	"github.com/quorate/quorate/internal/service/node"
)

// monitorPatience bounds the reading of a request, and the writing of its reply.
const monitorPatience = 5 * time.Second

// A view is what a daemon serves at one moment.
type view struct {
	// nodes are by the name of their key, which is empty for a daemon's only
	// home. A home that is not being served has nil.
	nodes map[string]*node.Node
	more  prometheus.Gatherers
}

// serveMonitor serves metrics and health checks until stop. They hold no secret,
// and no client's name or message.
func serveMonitor(ln net.Listener, look func() view) (stop func()) {
	process := prometheus.NewRegistry()
	process.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	all := prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) {
		v := look()
		return slices.Concat(prometheus.Gatherers{process}, v.more, v.gather()).Gather()
	})

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(all, promhttp.HandlerOpts{MaxRequestsInFlight: 4, ErrorHandling: promhttp.ContinueOnError}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		nodes := look().nodes
		if key := r.URL.Query().Get("key"); key != "" {
			n, ok := nodes[key]
			if !ok {
				http.Error(w, "there is no key of that name", http.StatusNotFound)
				return
			}
			nodes = map[string]*node.Node{"": n}
		}
		if problem := unready(r.Context(), nodes); problem != "" {
			http.Error(w, problem, http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ready")
	})
	server := &http.Server{Handler: mux, ReadTimeout: monitorPatience, WriteTimeout: monitorPatience, IdleTimeout: time.Minute, MaxHeaderBytes: 8 << 10}
	go func() { _ = server.Serve(ln) }() // it ends with Close
	return func() { _ = server.Close() }
}

// unready is empty as soon as one node is ready: a damaged key must not take the
// others out of service.
func unready(ctx context.Context, nodes map[string]*node.Node) string {
	if len(nodes) == 0 {
		return "it has no home to serve"
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan string, len(nodes))
	for key, n := range nodes {
		go func() {
			problem := "it is not being served; the log says why"
			if n != nil {
				problem = n.Unready(ctx)
			}
			if problem != "" && key != "" {
				problem = key + ": " + problem
			}
			answers <- problem
		}()
	}
	var problems []string
	for range nodes {
		problem := <-answers
		if problem == "" {
			return ""
		}
		problems = append(problems, problem)
	}
	slices.Sort(problems)
	return strings.Join(problems, "\n")
}

// gather reads all nodes at once, since each may wait for its peers.
func (v view) gather() prometheus.Gatherers {
	read := make(prometheus.Gatherers, len(v.nodes))
	var wg sync.WaitGroup
	for i, key := range slices.Sorted(maps.Keys(v.nodes)) {
		wg.Go(func() {
			source := node.Down()
			if n := v.nodes[key]; n != nil {
				source = prometheus.Gatherers{n, prometheus.GathererFunc(n.Health)}
			}
			families, err := labelled("key", key, source).Gather()
			read[i] = prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) { return families, err })
		})
	}
	wg.Wait()
	return read
}

// labelled adds a label to every series, unless its value is empty.
func labelled(name, value string, source prometheus.Gatherer) prometheus.Gatherer {
	if value == "" {
		return source
	}
	label := &dto.LabelPair{Name: &name, Value: new(strings.ToValidUTF8(value, "?"))}
	return prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) {
		families, err := source.Gather()
		for _, family := range families {
			for _, metric := range family.GetMetric() {
				metric.Label = append(slices.Clone(metric.GetLabel()), label) // the collector keeps its own
			}
		}
		return families, err
	})
}
