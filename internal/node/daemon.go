package node

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/quorate/quorate/internal/group"
	"github.com/quorate/quorate/internal/node/process"
)

// RunDaemon is Listen and Serve for a node that has the process to itself. It
// reloads on SIGHUP, and tells systemd when it is ready.
func (n *Node) RunDaemon(ctx context.Context, listen, monitor string) error {
	listeners, err := n.Listen(ctx, listen, monitor)
	if err != nil {
		return err
	}
	// The other profiles budget their memory themselves, by [pool].
	if m := n.current.Load().manifest; m.Profile == group.ProfileCoordinator {
		process.KeepHeapUnder(60<<20 + int64(m.Signers())*int64(m.Threshold)<<14)
	}

	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer close(hangups)
	defer signal.Stop(hangups)
	go func() {
		for range hangups {
			if err := n.Reload(); err != nil {
				n.host.Log.Error("reload failed", "error", err)
			} else {
				n.host.Log.Info("reloaded", "epoch", n.current.Load().manifest.Epoch)
			}
		}
	}()
	if err := process.Notify(ctx, "READY=1"); err != nil {
		n.host.Log.Warn("cannot tell systemd that the daemon is ready", "error", err)
	}
	return n.Serve(ctx, listeners)
}
