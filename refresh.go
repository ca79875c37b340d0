package quorate

import (
	"context"
	"errors"
	"time"

	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/epochsvc"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/transport"
)

// refreshWindow is how long a refresh waits for the signers' consent.
const refreshWindow = 10 * time.Minute

// Refresh gives every party a new share and identity, for the same public key, as
// "quorate refresh" does. All parties must be up, and signatures under way may fail.
//
// Only a member may propose one, so [Dial] that member's home, which may be in use
// by [Serve]. With a client's home the error is [ErrInput].
func (g *Group) Refresh(ctx context.Context) error {
	g.changing.Lock()
	defer g.changing.Unlock()
	if g.refresh == nil {
		return errClosed
	}
	return g.refresh(ctx)
}

func proposeRefresh(ctx context.Context, home *store.Home) (err error) {
	env, release, err := node.OpenEnv(home, transport.TCP{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, release()) }()
	proposer := epochsvc.NewProposer(env)
	defer proposer.Close()
	p, err := proposer.Refresh(ctx, refreshWindow)
	if err == nil && env.Party.Role == group.RoleSigner {
		err = epochsvc.Approve(env, p)
	}
	if err == nil {
		_, _, err = proposer.Carry(ctx, p)
	}
	return err
}
