// Package clienthome makes the home of a new client of an existing group, on
// the client's own machine, so that its private identity never travels.
package clienthome

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
)

// Create makes the home dir, whole or not at all, and returns the fingerprint of
// its identity. It asks for the passphrase, nil for none, once all else is in order.
func Create(dir string, m *group.Manifest, peers config.Addresses, ask func() ([]byte, error)) (digest.Digest, error) {
	dir = filepath.Clean(dir)
	if err := check(dir, m, peers); err != nil {
		return digest.Digest{}, fault.Input(err)
	}
	passphrase, err := ask()
	if err != nil {
		return digest.Digest{}, err
	}
	defer clear(passphrase)
	identity, err := group.NewIdentity()
	if err != nil {
		return digest.Digest{}, err
	}
	defer identity.Wipe()
	staging, err := os.MkdirTemp(filepath.Dir(dir), ".quorate-client-*")
	if err != nil {
		return digest.Digest{}, atomicfile.Explain(dir, err)
	}
	if err = fill(staging, m, identity, peers, passphrase); err == nil {
		err = atomicfile.Explain(dir, os.Rename(staging, dir))
	}
	if err != nil {
		return digest.Digest{}, errors.Join(err, atomicfile.Erase(staging))
	}
	return identity.Public().Fingerprint(), atomicfile.SyncDir(filepath.Dir(dir))
}

func check(dir string, m *group.Manifest, peers config.Addresses) error {
	if _, err := os.Lstat(dir); !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s exists; choose another --home", dir)
	}
	parties := m.Profile.Parties(len(m.Members))
	for party := range peers {
		if !slices.Contains(parties, party) {
			return fmt.Errorf("there is an address for %s, which this group does not have", party)
		}
	}
	return nil
}

func fill(dir string, m *group.Manifest, identity *group.Identity, peers config.Addresses, passphrase []byte) error {
	home, err := store.Create(store.Dir(dir), passphrase)
	if err != nil {
		return err
	}
	if err := home.Stage(m, &group.Secrets{Party: group.Client, Identity: identity}); err != nil {
		return err
	}
	if err := home.Activate(m.Epoch, nil); err != nil {
		return err
	}
	return config.Furnish(home, config.Layout{Party: group.Client, Peers: peers})
}
