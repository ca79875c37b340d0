// Package keygen makes a whole group in one directory.
package keygen

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/quorate/quorate/internal/admin/groupdir"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// Options describe the group to make.
type Options struct {
	group.Plan
	// Params defaults to those of Import, or else to ML-DSA-65.
	Params *mldsa.Params
	// Import is a key to split in place of a fresh one. The caller wipes it.
	Import *mldsa.PrivateKey
	// NoDealer has the parties draw the key together, so that none holds it.
	NoDealer bool
	BasePort int
	// Passphrase protects every home. Nil means none.
	Passphrase []byte
	// Progress, if set, is told of each step.
	Progress func(step string)
}

// Check refuses, before any work or question, what Run would refuse.
func (o Options) Check(dir string) error {
	if err := group.CheckSize(o.Threshold, o.Signers); err != nil {
		return err
	}
	switch {
	case dir == "":
		return fault.Input(errors.New("the directory's name is empty; name a new directory"))
	case o.NoDealer && o.Profile == group.ProfileCoordinator:
		return fault.Input(errors.New("a coordinator sees the whole key anyway, so --no-dealer would protect nothing; use profile mpc or async"))
	case o.NoDealer && o.Import != nil:
		return fault.Input(errors.New("an imported key has already been whole; leave out --import or --no-dealer"))
	case o.Import != nil && o.Params != nil && o.Params != o.Import.Public.Params():
		return fault.Input(fmt.Errorf("the imported key is %s, not %s; leave out --params", o.Import.Public.Params(), o.Params))
	}
	if _, err := config.Loopback(o.Profile.Parties(o.Signers), o.BasePort); err != nil {
		return err
	}
	return keydir.CheckUnused(dir)
}

// Run writes the public key, the manifest and every home into dir, or nothing.
func Run(ctx context.Context, dir string, o Options) (*group.Manifest, error) {
	if err := o.Check(dir); err != nil {
		return nil, err
	}
	if o.Params == nil {
		o.Params = mldsa.MLDSA65
	}
	if o.Progress == nil {
		o.Progress = func(string) {}
	}
	return keydir.Create(dir, func(staging string) (*group.Manifest, error) {
		clientID, err := group.NewIdentity()
		if err != nil {
			return nil, err
		}
		defer clientID.Wipe()
		homes, err := o.makeHomes(ctx, staging, clientID.Public())
		if err != nil {
			return nil, err
		}
		m, err := o.makeKey(ctx, homes)
		if err != nil {
			return nil, err
		}
		return m, begin(homes[group.Client], m, &group.Secrets{Party: group.Client, Identity: clientID})
	})
}

// makeHomes makes a home with its settings, and no epoch, for every party.
func (o Options) makeHomes(ctx context.Context, dir string, clientID *group.PublicIdentity) (map[group.Party]*store.Home, error) {
	parties := o.Profile.Parties(o.Signers)
	peers, err := config.Loopback(parties, o.BasePort)
	if err != nil {
		return nil, err
	}
	clients := []policy.Client{{Name: group.Client.String(), Fingerprint: clientID.Fingerprint()}}
	homes := map[group.Party]*store.Home{}
	for i, p := range append(parties, group.Client) {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		o.Progress(fmt.Sprintf("making home %d of %d", i+1, len(parties)+1))
		if homes[p], err = store.Create(store.Dir(filepath.Join(dir, p.String())), o.Passphrase); err != nil {
			return nil, err
		}
		if err := config.Furnish(homes[p], config.Layout{Party: p, Peers: peers, Clients: clients, ExternalMu: o.ExternalMu}); err != nil {
			return nil, err
		}
	}
	return homes, nil
}

// makeKey gives every party but the client its first epoch.
func (o Options) makeKey(ctx context.Context, homes map[group.Party]*store.Home) (*group.Manifest, error) {
	if o.NoDealer {
		return groupdir.Generate(ctx, homes, o.Plan, o.Params, o.Progress)
	}
	o.Progress("dealing the shares")
	key := o.Import
	if key == nil {
		var err error
		if key, err = mldsa.GenerateKey(o.Params, rand.Reader); err != nil {
			return nil, err
		}
		defer key.Wipe()
	}
	dealt, err := group.Deal(o.Plan, key)
	if err != nil {
		return nil, err
	}
	defer dealt.Wipe()
	for _, secrets := range dealt.Secrets {
		if err := begin(homes[secrets.Party], dealt.Manifest, secrets); err != nil {
			return nil, err
		}
	}
	return dealt.Manifest, nil
}

func begin(home *store.Home, m *group.Manifest, secrets *group.Secrets) error {
	if err := home.Stage(m, secrets); err != nil {
		return err
	}
	return home.Activate(m.Epoch, nil)
}
