// Package daemon gives a node a process to itself: sockets, the monitor, signals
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
	unlock, err := lockHome(home)
	if err != nil {
		return err
	}
	defer unlock()
	process.AbortOnCrash()
	n, err := node.Open(home, node.Options{Log: o.Log, Level: o.Level, Network: transport.TCP{}})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.Close()) }()
	peers, monitor, err := listen(ctx, home.Path(store.ConfigFile), cmp.Or(o.Listen, n.Config().Listen), cmp.Or(o.Monitor, n.Config().Monitor))
	if err != nil {
		return err
	}
	limitMemory(n)
	defer reloadOnHangup(n, o.Log)()
	if err := process.Notify(ctx, "READY=1"); err != nil {
		o.Log.Warn("cannot tell systemd that the daemon is ready", "error", err)
	}

	log := o.Log.With("profile", string(n.Manifest().Profile), "epoch", n.Manifest().Epoch, "listen", peers.Address())
	if env := n.Env(); env != nil {
		log = log.With("party", env.Party.String())
	}
	if monitor != nil {
		server := newMonitor(n)
		go func() { _ = server.Serve(monitor) }() // it ends with Close
		defer func() { _ = server.Close() }()
		log = log.With("monitor", monitor.Addr().String())
	}
	log.Info("serving")
	return n.Serve(ctx, peers)
}

// lockHome keeps a second daemon out, which would answer each request again and
// erase the first one's files as leftovers.
func lockHome(home *store.Home) (unlock func(), err error) {
	path := home.Path(lockFile)
	unlock, err = process.Lock(path)
	if errors.Is(err, process.ErrLocked) {
		return nil, fault.Refused(fmt.Errorf("a daemon already serves %s; stop that one first", home.Dir()))
	}
	return unlock, atomicfile.Explain(path, err)
}

// listen opens the daemon's sockets. monitor is nil if it has no address.
func listen(ctx context.Context, configPath, peersAddress, monitorAddress string) (peers transport.Listener, monitor net.Listener, err error) {
	if peersAddress == "" {
		return nil, nil, fault.Input(fmt.Errorf("%s has no listen address; add a line like listen = \"127.0.0.1:7400\"", configPath))
	}
	advise := func(err error, key string) error {
		return fault.Refused(fmt.Errorf("%w; change %s in %s", err, key, configPath))
	}
	if peers, err = (transport.TCP{}).Listen(ctx, peersAddress); err != nil {
		return nil, nil, advise(err, "listen")
	}
	if monitorAddress == "" {
		return peers, nil, nil
	}
	if monitor, err = new(net.ListenConfig).Listen(ctx, "tcp", monitorAddress); err != nil {
		_ = peers.Close()
		return nil, nil, advise(err, "monitor")
	}
	return peers, monitor, nil
}

func reloadOnHangup(n *node.Node, log *slog.Logger) (stop func()) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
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
	return func() {
		signal.Stop(hangups)
		close(hangups)
	}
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
