package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	dto "github.com/prometheus/client_model/go"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
)

const (
	// grace is how long calls under way may take after a signal to stop.
	grace = 5 * time.Second
	// revocationCheck is how often open connections are held against the policy.
	revocationCheck = time.Second
)

// Listeners are a daemon's sockets.
type Listeners struct {
	Peers   net.Listener
	Monitor net.Listener // nil if there is none
}

// Listen opens the sockets that config.toml names, or those given in their place.
func (n *Node) Listen(ctx context.Context, listen, monitor string) (l Listeners, err error) {
	c := n.current.Load().config
	listen, monitor = cmp.Or(listen, c.Listen), cmp.Or(monitor, c.Monitor)
	path := n.host.Home.Path(store.ConfigFile)
	if listen == "" {
		return l, fault.Input(fmt.Errorf("%s has no listen address; add a line like listen = \"127.0.0.1:7400\"", path))
	}
	open := func(key, address string) (net.Listener, error) {
		ln, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
		if err != nil {
			return nil, fault.Refused(fmt.Errorf("%w; if this home has no daemon yet, change %s in %s", err, key, path))
		}
		return ln, nil
	}
	if l.Peers, err = open("listen", listen); err != nil || monitor == "" {
		return l, err
	}
	if l.Monitor, err = open("monitor", monitor); err != nil {
		_ = l.Peers.Close()
	}
	return l, err
}

// Serve answers peers until ctx ends, and then lets the calls under way finish.
func (n *Node) Serve(ctx context.Context, l Listeners) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	e := n.current.Load()
	log := n.host.Log.With("profile", string(e.manifest.Profile), "epoch", e.manifest.Epoch, "listen", l.Peers.Addr().String())
	if e.env != nil {
		log = log.With("party", e.env.Party.String())
	}
	if l.Monitor != nil {
		monitor := n.newMonitor()
		go func() { _ = monitor.Serve(l.Monitor) }() // it ends with Close
		defer func() { _ = monitor.Close() }()
		log = log.With("monitor", l.Monitor.Addr().String())
	}
	n.host.Server.Lean = e.manifest.Profile == group.ProfileCoordinator
	served := make(chan error, 1)
	go func() { served <- n.host.Server.Serve(ctx, l.Peers, grace) }()
	log.Info("serving")

	tick := time.NewTicker(revocationCheck)
	defer tick.Stop()
	var failure, policyErr error
	for failure == nil && ctx.Err() == nil {
		select {
		case <-tick.C:
			n.host.Server.DropRevoked()
			_, err := n.host.Policy.Current()
			if err != nil && policyErr == nil {
				n.host.Log.Error("refusing all clients", "error", err)
			}
			policyErr = err
		case failure = <-n.failed:
		case err := <-served:
			return err
		case <-ctx.Done():
		}
	}
	n.stopping.Store(true)
	n.host.Log.Info("stopping")
	cancel()
	return errors.Join(failure, <-served)
}

// newMonitor serves metrics and health checks. They hold no secret, and no
// client's name or message.
func (n *Node) newMonitor() *http.Server {
	process := prometheus.NewRegistry()
	process.MustRegister(
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "quorate_epoch", Help: "The party's current epoch."}, func() float64 {
			return float64(n.current.Load().manifest.Epoch)
		}),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "quorate_ready", Help: "1 if the party can take part in a signature."}, func() float64 {
			if n.status(context.Background(), n.current.Load()).Problem != "" {
				return 0
			}
			return 1
		}),
	)
	all := prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) {
		return prometheus.Gatherers{process, n.metrics.registry, n.current.Load().registry}.Gather()
	})

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(all, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if problem := n.status(r.Context(), n.current.Load()).Problem; problem != "" {
			http.Error(w, problem, http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ready")
	})
	return &http.Server{Handler: mux, ReadTimeout: grace, WriteTimeout: grace, IdleTimeout: time.Minute, MaxHeaderBytes: 8 << 10}
}
