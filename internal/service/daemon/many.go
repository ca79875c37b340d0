package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/service/daemon/process"
	"github.com/quorate/quorate/internal/service/party"
)

// keyMemory is what an idle key takes outside the budget, garbage included.
const keyMemory = 1 << 20

// Homes say where a daemon of many keys finds them.
type Homes struct {
	Paths []string
	// Dirs have a home in each entry, and are read again at each reload.
	Dirs       []string
	Passphrase store.Passphrase
	// Memory is the budget for the runs of all keys. Zero means the default.
	Memory int64
}

// list returns the path of each home, by the name of its key.
func (h Homes) list() (map[string]string, error) {
	paths := map[string]string{}
	var twice error
	add := func(name, path string) {
		if other, ok := paths[name]; ok {
			twice = fault.Input(fmt.Errorf("%s and %s would both be the key %q; give each home once, under a name of its own", other, path, name))
		}
		paths[name] = path
	}
	for _, path := range h.Paths {
		add(filepath.Clean(path), path)
	}
	for _, dir := range h.Dirs {
		entries, err := os.ReadDir(dir)
		if err != nil {
			return nil, fault.Input(fmt.Errorf("cannot read the directory of homes: %w", err))
		}
		if _, err := store.Peek(store.Dir(dir)); err == nil {
			return nil, fault.Input(fmt.Errorf("%s is itself a home; give it with --home", dir))
		}
		for _, entry := range entries {
			if name := entry.Name(); !strings.HasPrefix(name, ".") && name != "lost+found" && !entry.Type().IsRegular() {
				add(name, filepath.Join(dir, name))
			}
		}
	}
	return paths, twice
}

// RunMany is Run for any number of homes. One that cannot be served is logged, and
// tried again at each reload. It fails only if there are homes and none starts.
func RunMany(ctx context.Context, homes Homes, o Options) error {
	process.AbortOnCrash()
	hangups, stop := notifyHangups()
	defer stop()
	var monitor net.Listener
	if o.Monitor != "" {
		var err error
		if monitor, err = new(net.ListenConfig).Listen(ctx, "tcp", o.Monitor); err != nil {
			return fault.Refused(fmt.Errorf("%w; change --monitor", err))
		}
		defer func() { _ = monitor.Close() }()
	}
	f := newFleet(homes, o)
	defer f.running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var limit atomic.Int64
	limitMemory := func(keys int) {
		limit.Store(f.budget.Total() + party.OtherMemory + int64(keys)*keyMemory)
		process.LimitMemory(limit.Load(), 100)
	}
	limitMemory(0)
	go shed(ctx, func() int64 { return min(limit.Load()+unbudgeted, lastCeiling()) }, f.view)
	served, failures, err := f.reload(ctx)
	if err != nil || served == 0 && failures != nil {
		return cmp.Or(err, errors.Join(failures...))
	}
	if err := process.Notify(ctx, "READY=1"); err != nil {
		o.Log.Warn("cannot tell systemd that the daemon is ready", "error", err)
	}
	log := o.Log
	if monitor != nil {
		defer serveMonitor(monitor, f.view)()
		log = log.With("monitor", monitor.Addr().String())
	}
	log.Info("serving", "keys", served, "failed", len(failures))
	for {
		limitMemory(served)
		select {
		case <-ctx.Done():
			f.running.Wait() // with the monitor up
			return nil
		case <-hangups:
		}
		if n, failures, err := f.reload(ctx); err != nil {
			o.Log.Error("reload failed", "error", err)
		} else {
			served = n
			o.Log.Info("reloaded", "keys", served, "failed", len(failures))
		}
	}
}
