package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

// A fleet is the nodes of one process, and their ports. One goroutine changes it.
type fleet struct {
	homes   Homes
	options Options
	budget  *party.Budget
	running sync.WaitGroup // nodes and ports

	mu    sync.Mutex // for the monitor's sake
	keys  map[string]*key
	ports map[string]*port
}

// A key is one home. It is down if node is nil, or once done is closed.
type key struct {
	node    *node.Node
	address string
	stop    func()
	done    chan struct{}
	dir     os.FileInfo
}

func (k *key) up() bool {
	select {
	case <-k.done:
		return false
	default:
		return k.node != nil
	}
}

type port struct {
	*node.Port
	stop func() // nil until it takes connections
}

func newFleet(homes Homes, o Options) *fleet {
	return &fleet{
		homes: homes, options: o, budget: party.NewBudget(cmp.Or(homes.Memory, party.DefaultPoolMemory())),
		keys: map[string]*key{}, ports: map[string]*port{},
	}
}

// reload brings the fleet in line with its homes. Nodes and ports end with ctx.
func (f *fleet) reload(ctx context.Context) (served int, failures []error, err error) {
	paths, err := f.homes.list()
	if err != nil {
		return 0, nil, err
	}
	f.stopRemoved(paths)
	for _, name := range slices.Sorted(maps.Keys(paths)) {
		if ctx.Err() != nil {
			break
		}
		log := f.options.Log.With("key", name)
		if k := f.keys[name]; k != nil && k.up() {
			served++
			if err := k.node.Refit(); err != nil {
				log.Error("reload failed", "error", err)
			}
			continue
		}
		k, err := f.start(ctx, paths[name], log)
		if err != nil {
			log.Error("cannot serve this key", "error", err)
			k, failures = new(key), append(failures, fmt.Errorf("%s: %w", name, err))
		} else {
			served++
		}
		f.mu.Lock()
		f.keys[name] = k
		f.mu.Unlock()
	}
	f.tendPorts(ctx)
	return served, failures, nil
}

// stopRemoved stops the keys whose homes have gone, or been replaced by others.
func (f *fleet) stopRemoved(paths map[string]string) {
	var stopping []*key
	f.mu.Lock()
	for name, k := range f.keys {
		if now, err := os.Stat(paths[name]); err != nil || !k.up() || !os.SameFile(now, k.dir) {
			if k.node != nil {
				k.stop()
				stopping = append(stopping, k)
			}
			if f.keys[name] = new(key); paths[name] == "" {
				delete(f.keys, name)
			}
		}
	}
	f.mu.Unlock()
	for _, k := range stopping {
		<-k.done
	}
}

func (f *fleet) start(ctx context.Context, path string, log *slog.Logger) (_ *key, err error) {
	home, err := store.Open(store.Dir(path))
	if err != nil {
		return nil, err
	}
	if err := home.Unlock(f.homes.Passphrase); err != nil {
		return nil, err
	}
	k := &key{done: make(chan struct{})}
	if k.dir, err = os.Stat(path); err != nil {
		return nil, err
	}
	n, closeNode, err := Open(home, node.Options{Log: log, Network: transport.TCP{Lean: true}, Budget: f.budget})
	if err != nil {
		return nil, err
	}
	k.node, k.address = n, cmp.Or(f.options.Listen, n.Config().Listen)
	p, err := f.port(ctx, home, k.address)
	if err != nil {
		return nil, errors.Join(err, closeNode())
	}
	listener, leave, err := p.Join(n)
	if err != nil {
		return nil, errors.Join(err, closeNode())
	}
	ctx, k.stop = context.WithCancel(ctx)
	log.Info("key started", "profile", string(n.Manifest().Profile), "epoch", n.Manifest().Epoch, "listen", listener.Address())
	f.running.Go(func() {
		defer close(k.done)
		err := n.Serve(ctx, listener)
		leave()
		if err := errors.Join(err, closeNode()); err != nil {
			log.Error("this key has stopped; SIGHUP starts it again", "error", err)
		}
	})
	return k, nil
}

func (f *fleet) port(ctx context.Context, home *store.Home, address string) (*port, error) {
	if p := f.ports[address]; p != nil {
		return p, nil
	}
	ln, err := Listen(ctx, home, "listen", address)
	if err != nil {
		return nil, err
	}
	shared, err := node.NewPort(ln, f.options.Log.With("listen", address))
	if err != nil {
		return nil, errors.Join(err, ln.Close())
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.ports[address] = &port{Port: shared}
	return f.ports[address], nil
}

// tendPorts opens new ports only once their keys are there, since a caller takes a
// key that is absent for a wrong address. It closes those that no key uses.
func (f *fleet) tendPorts(ctx context.Context) {
	used := map[string]bool{}
	for _, k := range f.keys {
		used[k.address] = true
	}
	for address, p := range f.ports {
		if p.stop == nil {
			ctx, cancel := context.WithCancel(ctx)
			done := make(chan struct{})
			p.stop = func() { cancel(); <-done }
			f.running.Go(func() {
				defer close(done)
				if err := p.Serve(ctx); err != nil {
					f.options.Log.Error("a port has closed; restart the daemon", "listen", address, "error", err)
				}
			})
		}
		if !used[address] {
			p.stop()
			f.mu.Lock()
			delete(f.ports, address)
			f.mu.Unlock()
		}
	}
}

func (f *fleet) view() view {
	memory := prometheus.NewRegistry()
	gauge := func(name, help string, bytes int64) {
		promauto.With(memory).NewGauge(prometheus.GaugeOpts{Name: name, Help: help}).Set(float64(bytes))
	}
	gauge("quorate_memory_budget_bytes", "The memory budget of all keys.", f.budget.Total())
	gauge("quorate_memory_reserved_bytes", "The part of it that runs have reserved.", f.budget.Reserved())
	v := view{nodes: map[string]*node.Node{}, more: prometheus.Gatherers{memory}}
	f.mu.Lock()
	defer f.mu.Unlock()
	for name, k := range f.keys {
		if v.nodes[name] = nil; k.up() {
			v.nodes[name] = k.node
		}
	}
	for address, p := range f.ports {
		v.more = append(v.more, labelled("listen", address, p))
	}
	return v
}
