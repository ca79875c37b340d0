// Package keydir makes and reads the directory that keygen writes: the public
// key, the manifest, and one home for each party.
package keydir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/pki/keyfile"
)

// The public files of a key directory.
const (
	PublicFile   = "public.pem"
	ManifestFile = "group.json"
)

// CheckUnused refuses a directory that holds any part of a key.
func CheckUnused(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return textfile.Unreadable(dir, err)
	}
	for _, e := range entries {
		if _, err := group.ParseParty(e.Name()); err == nil || e.Name() == PublicFile || e.Name() == ManifestFile {
			return fault.Input(fmt.Errorf("%s already exists, and a key is never overwritten; choose another directory", filepath.Join(dir, e.Name())))
		}
	}
	return nil
}

// Create has fill make the homes in a staging directory, and then moves them
// into dir with the public files. If anything fails, nothing is left.
func Create(dir string, fill func(staging string) (*group.Manifest, error)) (m *group.Manifest, err error) {
	if err := CheckUnused(dir); err != nil {
		return nil, err
	}
	_, statErr := os.Stat(dir)
	if err := atomicfile.MkdirAll(dir); err != nil {
		return nil, err
	}
	staging, err := os.MkdirTemp(dir, ".unfinished-key-*")
	if err != nil {
		err = atomicfile.Explain(dir, err)
	} else {
		if m, err = fill(staging); err == nil {
			err = publish(dir, staging, m)
		}
		// Overwriting needs room on some file systems, and removing does not.
		if atomicfile.Erase(staging) != nil {
			_ = os.RemoveAll(staging)
		}
	}
	if err != nil {
		if statErr != nil {
			_ = os.Remove(dir) // fails, rightly, if something else has come into it
		}
		return nil, err
	}
	return m, nil
}

func publish(dir, staging string, m *group.Manifest) (err error) {
	homes, err := os.ReadDir(staging)
	if err != nil {
		return err
	}
	public, err := keyfile.PublicPEM(m.Key.VerifyingKey)
	if err != nil {
		return err
	}
	// Of two commands that race for dir, only one creates this file.
	if err := atomicfile.Create(filepath.Join(dir, PublicFile), public, 0o644); err != nil {
		return err
	}
	placed := []string{PublicFile}
	defer func() {
		if err != nil {
			for _, name := range slices.Backward(placed) {
				_ = os.Rename(filepath.Join(dir, name), filepath.Join(staging, name))
			}
		}
	}()
	for _, home := range homes {
		to := filepath.Join(dir, home.Name())
		if err := os.Rename(filepath.Join(staging, home.Name()), to); err != nil {
			return atomicfile.Explain(to, err)
		}
		placed = append(placed, home.Name())
	}
	return WriteManifest(dir, m)
}

// WriteManifest creates or replaces the directory's group.json.
func WriteManifest(dir string, m *group.Manifest) error {
	text, err := m.JSON()
	if err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(dir, ManifestFile), text, 0o644)
}
