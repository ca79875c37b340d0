// Package daemon gives one node or many a process: sockets, the monitor, signals
// and a memory limit. See docs/service.md.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/daemon/process"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

const lockFile = ".daemon.lock"

// Options say how a daemon runs.
type Options struct {
	Log *slog.Logger
	// Level, if set, follows log_level in config.toml.
	Level *slog.LevelVar
	// Listen and Monitor, if set, replace the addresses in config.toml.
	Listen, Monitor string
}

// Run serves the party of an unlocked home until ctx ends. It reloads on SIGHUP,
// and tells systemd when it is ready.
func Run(ctx context.Context, home *store.Home, o Options) (err error) {
	process.AbortOnCrash()
	n, closeNode, err := Open(home, node.Options{Log: o.Log, Level: o.Level, Network: transport.TCP{}})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, closeNode()) }()
	peers, err := Listen(ctx, home, "listen", cmp.Or(o.Listen, n.Config().Listen))
	if err != nil {
		return err
	}
	log := o.Log.With("profile", string(n.Manifest().Profile), "epoch", n.Manifest().Epoch, "listen", peers.Addr().String())
	if env := n.Env(); env != nil {
		log = log.With("party", env.Party.String())
	}
	alone := func() view { return view{nodes: map[string]*node.Node{"": n}} }
	if address := cmp.Or(o.Monitor, n.Config().Monitor); address != "" {
		monitor, err := Listen(ctx, home, "monitor", address)
		if err != nil {
			return errors.Join(err, peers.Close())
		}
		defer serveMonitor(monitor, alone)()
		log = log.With("monitor", monitor.Addr().String())
	}
	limitMemory(n)
	go shed(ctx, lastCeiling, alone)
	defer reloadOnHangup(n, o.Log)()
	if err := process.Notify(ctx, "READY=1"); err != nil {
		o.Log.Warn("cannot tell systemd that the daemon is ready", "error", err)
	}
	log.Info("serving")
	return n.Serve(ctx, transport.ListenOn(peers))
}

// Open starts the node of an unlocked home, and changes nothing in the process. It
// keeps a second daemon out, which would answer each request again and erase the
// first one's files as leftovers.
func Open(home *store.Home, o node.Options) (_ *node.Node, closeNode func() error, err error) {
	path := home.Path(lockFile)
	unlock, err := process.Lock(path)
	if errors.Is(err, process.ErrLocked) {
		return nil, nil, fault.Refused(fmt.Errorf("a daemon already serves %s; stop that one first", home.Dir()))
	} else if err != nil {
		return nil, nil, atomicfile.Explain(path, err)
	}
	n, err := node.Open(home, o)
	if err != nil {
		unlock()
		return nil, nil, err
	}
	return n, func() error {
		defer unlock()
		return n.Close()
	}, nil
}

// Listen opens the socket for a setting of the home's config.toml.
func Listen(ctx context.Context, home *store.Home, setting, address string) (net.Listener, error) {
	path := home.Path(store.ConfigFile)
	if address == "" {
		return nil, fault.Input(fmt.Errorf("%s has no %s address; add a line like %[2]s = \"127.0.0.1:7400\"", path, setting))
	}
	ln, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fault.Refused(fmt.Errorf("%w; change %s in %s", err, setting, path))
	}
	return ln, nil
}

// notifyHangups returns a channel that stop closes.
func notifyHangups() (_ <-chan os.Signal, stop func()) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	return hangups, func() {
		signal.Stop(hangups)
		close(hangups)
	}
}

func reloadOnHangup(n *node.Node, log *slog.Logger) (stop func()) {
	hangups, stop := notifyHangups()
	go func() {
		for range hangups {
			if err := n.Reload(); err != nil {
				log.Error("reload failed", "error", err)
			} else {
				limitMemory(n)
				log.Info("reloaded", "epoch", n.Manifest().Epoch)
			}
		}
	}()
	return stop
}

// limitMemory sets the collector for the party's work. A pool's budget counts
// live bytes, which the collector would otherwise double. A coordinator group
// holds little, and saves time by collecting seldom.
func limitMemory(n *node.Node) {
	if m := n.Manifest(); m.Profile == group.ProfileCoordinator {
		process.LimitMemory(68<<20+int64(m.Signers()*m.Threshold)<<14, 400)
	} else {
		process.LimitMemory(int64(min(n.Config().Pool.Memory, 1<<62))+party.OtherMemory, 100)
	}
}
