package store

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"strings"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
)

const (
	sealedDir    = "sealed"
	sealedSuffix = ".age"
	sealedFormat = "quorate-sealed"
	identityFile = "identity.age"
)

var sealedName = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,199}$`)

// seal encrypts data to the home key, with the file's name inside, so that no
// sealed file can stand in for another.
func (h *Home) seal(file string, data []byte) error {
	key, err := h.unlocked()
	if err != nil {
		return err
	}
	plain := wire.NewWriter(len(data)+len(file)+64).Header(sealedFormat, Version).String(file).Bytes(data).Finish()
	defer clear(plain)
	sealed, err := encrypt(key.Recipient(), plain)
	if err != nil {
		return err
	}
	return h.fs.Write(file, sealed)
}

func (h *Home) unseal(file string) ([]byte, error) {
	key, err := h.unlocked()
	if err != nil {
		return nil, err
	}
	sealed, err := h.fs.Read(file, largeFile)
	if err != nil {
		return nil, err
	}
	plain, err := decrypt(key, sealed)
	if err != nil {
		return nil, h.damaged(file, errUndecryptable)
	}
	r := wire.NewReader(plain)
	r.Header(sealedFormat, Version)
	if r.String(smallFile) != file {
		r.Fail("it was written under another name")
	}
	data := r.Bytes(largeFile)
	if err := r.Finish(); err != nil {
		clear(plain)
		return nil, h.damaged(file, err)
	}
	return data, nil
}

func sealedFile(name string) (string, error) {
	if !sealedName.MatchString(name) {
		return "", fmt.Errorf("%q cannot name a sealed file", name)
	}
	return path.Join(sealedDir, name+sealedSuffix), nil
}

// Seal stores a secret under a name of lower-case letters, digits and "._-".
func (h *Home) Seal(name string, secret []byte) error {
	file, err := sealedFile(name)
	if err != nil {
		return err
	}
	h.writing.Lock()
	defer h.writing.Unlock()
	return h.seal(file, secret)
}

// Unseal returns a secret for the caller to wipe, or fs.ErrNotExist.
func (h *Home) Unseal(name string) ([]byte, error) {
	file, err := sealedFile(name)
	if err != nil {
		return nil, err
	}
	return h.unseal(file)
}

// EraseSealed overwrites and removes a secret, if it exists.
func (h *Home) EraseSealed(name string) error {
	file, err := sealedFile(name)
	if err != nil {
		return err
	}
	return h.fs.Erase(file)
}

// ListSealed returns the names that start with prefix, and erases whatever a
// crash left half written. Only the process that seals may call it.
func (h *Home) ListSealed(prefix string) ([]string, error) {
	h.writing.Lock()
	defer h.writing.Unlock()
	files, err := h.fs.List(sealedDir)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, file := range files {
		if atomicfile.IsTemp(file) {
			if err := h.fs.Erase(path.Join(sealedDir, file)); err != nil {
				return nil, err
			}
		} else if name, ok := strings.CutSuffix(file, sealedSuffix); ok && strings.HasPrefix(name, prefix) {
			names = append(names, name)
		}
	}
	return names, nil
}

// SetIdentity stores the identity of a home that has no epoch yet. The first
// epoch that holds secrets erases it.
func (h *Home) SetIdentity(id *group.Identity) error {
	seed := id.Seed()
	defer clear(seed)
	return h.seal(identityFile, seed)
}

// Identity returns the identity of the current epoch or, before there is one,
// the identity from SetIdentity.
func (h *Home) Identity() (*group.Identity, error) {
	epoch, err := h.Current()
	if err != nil && !errors.Is(err, ErrNoEpoch) {
		return nil, err
	}
	if err == nil && epoch.Holds() {
		secrets, err := h.Secrets(epoch)
		if err != nil {
			return nil, err
		}
		secrets.Share.Wipe()
		return secrets.Identity, nil
	}
	seed, unsealErr := h.unseal(identityFile)
	if errors.Is(unsealErr, fs.ErrNotExist) {
		if err == nil {
			err = h.left(epoch)
		}
		return nil, err
	}
	if unsealErr != nil {
		return nil, unsealErr
	}
	defer clear(seed)
	return group.IdentityFromSeed(seed)
}
