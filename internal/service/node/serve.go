package node

import (
	"context"
	"errors"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/transport"
)

const (
	// grace is how long calls under way may take after a signal to stop.
	grace = 5 * time.Second
	// revocationCheck is how often open connections are held against the policy.
	revocationCheck = time.Second
)

// Serve answers peers until ctx ends, and then lets the calls under way finish.
func (n *Node) Serve(ctx context.Context, l transport.Listener) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	n.host.Server.Lean = n.Manifest().Profile == group.ProfileCoordinator || n.host.Budget != nil
	served := make(chan error, 1)
	go func() { served <- l.Serve(ctx, n.host.Server, grace) }()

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
