package keydir

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
)

// Homes lists the paths of the homes in dir, by the names that keygen gives them.
func Homes(dir string) (map[group.Party]string, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, textfile.Unreadable(dir, err)
	}
	homes := map[group.Party]string{}
	for _, e := range entries {
		if p, err := group.ParseParty(e.Name()); err == nil {
			homes[p] = filepath.Join(dir, e.Name())
		}
	}
	return homes, nil
}

type holder struct {
	home  *store.Home
	epoch *store.Epoch
}

// Recombine rebuilds the whole key from T signers' homes in dir: the first T
// present, or those in with. The caller wipes it.
func Recombine(dir string, with []int, ask store.Passphrase) (*mldsa.PrivateKey, error) {
	holders, err := findHolders(dir, with)
	if err != nil {
		return nil, err
	}
	m := holders[0].epoch.Manifest
	var indices []int
	var parts []mldsa.ShamirShare
	for _, h := range holders[:m.Threshold] {
		if err := h.home.Unlock(ask); err != nil {
			return nil, err
		}
		secrets, err := h.home.Secrets(h.epoch)
		if err != nil {
			return nil, err
		}
		defer secrets.Wipe()
		indices, parts = append(indices, secrets.Share.Index), append(parts, secrets.Share.Secret)
	}
	secret, err := shamir.CombineSecret(indices, parts, m.Threshold)
	if err != nil {
		return nil, err
	}
	if m.Key.CheckSecret(secret) != nil {
		secret.Wipe()
		return nil, fmt.Errorf("the shares of signers %v do not give the group's key; choose others with --with", indices)
	}
	return &mldsa.PrivateKey{Public: m.Key, Secret: secret}, nil
}

// findHolders returns at least T signers' homes, all of one epoch.
func findHolders(dir string, with []int) ([]holder, error) {
	paths, err := Homes(dir)
	if err != nil {
		return nil, err
	}
	var holders []holder
	for i := 1; i <= group.MaxSigners; i++ {
		path, present := paths[group.Signer(i)]
		if !present || len(with) > 0 && !slices.Contains(with, i) {
			continue
		}
		h := holder{}
		if h.home, err = store.Peek(store.Dir(path)); err != nil {
			return nil, err
		}
		if h.epoch, err = h.home.Current(); err != nil {
			return nil, err
		}
		if h.epoch.Party.Role != group.RoleSigner {
			continue // it has left the group
		}
		for _, other := range holders {
			if err := combinable(other, h); err != nil {
				return nil, fault.Input(fmt.Errorf("%w; move one out, or choose with --with", err))
			}
		}
		holders = append(holders, h)
	}
	if len(holders) == 0 {
		return nil, fault.Input(errors.New(dir + " holds no such signer's home; gather T of them there, each under its own name, such as signer-1"))
	}
	m := holders[0].epoch.Manifest
	if len(with) > 0 {
		if err := m.CheckSigners(with); err != nil {
			return nil, err
		}
	}
	if len(holders) < m.Threshold {
		return nil, fault.Refused(fmt.Errorf("%w: the key needs %d signers' homes and %s has %d; bring more", fault.ErrNoQuorum, m.Threshold, dir, len(holders)))
	}
	return holders, nil
}

func combinable(a, b holder) error {
	switch x, y := a.epoch.Manifest, b.epoch.Manifest; {
	case x.KeyID() != y.KeyID(), x.Epoch == y.Epoch && x.Hash() != y.Hash():
		return fmt.Errorf("%s and %s belong to different groups", a.home.Dir(), b.home.Dir())
	case x.Epoch != y.Epoch:
		return fmt.Errorf("%s is at epoch %d and %s at epoch %d, and shares of different epochs never combine", a.home.Dir(), x.Epoch, b.home.Dir(), y.Epoch)
	case a.epoch.Party == b.epoch.Party:
		return fmt.Errorf("%s and %s are both the home of %s", a.home.Dir(), b.home.Dir(), a.epoch.Party)
	}
	return nil
}
