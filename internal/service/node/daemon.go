package node

import (
	"cmp"
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
	"github.com/quorate/quorate/internal/service/daemon/process"
)

// RunDaemon is Listen and Serve for a node that has the process to itself. It
// reloads on SIGHUP, and tells systemd when it is ready.
func (n *Node) RunDaemon(ctx context.Context, listen, monitor string) error {
	listeners, err := n.Listen(ctx, listen, monitor)
	if err != nil {
		return err
	}
	n.limitMemory()

	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer close(hangups)
	defer signal.Stop(hangups)
	go func() {
		for range hangups {
			if err := n.Reload(); err != nil {
				n.host.Log.Error("reload failed", "error", err)
			} else {
				n.limitMemory()
				n.host.Log.Info("reloaded", "epoch", n.current.Load().manifest.Epoch)
			}
		}
	}()
	if err := process.Notify(ctx, "READY=1"); err != nil {
		n.host.Log.Warn("cannot tell systemd that the daemon is ready", "error", err)
	}
	return n.Serve(ctx, listeners)
}

// limitMemory sets the collector for the party's work. A pool's budget counts
// live bytes, which the collector would otherwise double. A coordinator group
// holds little, and saves time by collecting seldom.
func (n *Node) limitMemory() {
	e := n.current.Load()
	if m := e.manifest; m.Profile == group.ProfileCoordinator {
		process.LimitMemory(68<<20+int64(m.Signers()*m.Threshold)<<14, 400)
	} else {
		process.LimitMemory(cmp.Or(int64(min(e.config.Pool.Memory, 1<<62)), mpcsign.DefaultMemory)+128<<20, 100)
	}
}
