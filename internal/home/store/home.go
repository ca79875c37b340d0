// Package store keeps a party's home: its epochs, and its secrets encrypted by
// age. The layout is in docs/formats.md.
package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"

	"filippo.io/age"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
)

// Files in a home that other packages keep.
const (
	ConfigFile = "config.toml"
	PolicyFile = "policy.toml"
	AuditFile  = "audit.db"
)

// Version is the format version of a home.
const Version = 1

const (
	homeFile   = "home.json"
	homeFormat = "quorate-home"

	smallFile = 64 << 10
	largeFile = 64 << 20
)

// ErrDamaged is wrapped by errors about a home's own files.
var ErrDamaged = errors.New("damaged")

// ErrNoHome reports a directory that is no home.
var ErrNoHome = errors.New("is not a quorate home")

type header struct {
	Format  string `json:"format"`
	Version int    `json:"version"`
}

// A Home is one party's directory. It is safe for concurrent use.
type Home struct {
	fs  FS
	key atomic.Pointer[age.HybridIdentity] // nil while locked

	writing sync.Mutex // keeps a sweep of leftovers away from a write under way
}

// Create makes an empty, unlocked home, with no passphrase if it is nil.
func Create(files FS, passphrase []byte) (*Home, error) {
	names, err := files.List(".")
	if err != nil {
		return nil, err
	}
	if len(names) > 0 {
		return nil, fault.Input(fmt.Errorf("%s is not empty, and a home is never overwritten; choose a new directory", files.Path(".")))
	}
	key, err := age.GenerateHybridIdentity()
	if err != nil {
		return nil, err
	}
	h := &Home{fs: files}
	h.key.Store(key)
	if err := h.SetPassphrase(passphrase); err != nil {
		return nil, err
	}
	if err := h.writeJSON(homeFile, header{homeFormat, Version}); err != nil {
		return nil, errors.Join(err, files.Erase(keyFile))
	}
	return h, nil
}

// Open opens a home, locked. It finishes any erasure that a crash cut short.
func Open(files FS) (*Home, error) {
	h, err := Peek(files)
	if err != nil {
		return nil, err
	}
	return h, h.retire()
}

// Peek is Open for a look that changes nothing, as at a backup.
func Peek(files FS) (*Home, error) {
	h := &Home{fs: files}
	if _, err := files.Read(homeFile, smallFile); errors.Is(err, fs.ErrNotExist) {
		if names, _ := files.List(epochsDir); len(names) == 0 {
			return nil, fault.Input(fmt.Errorf("%s %w, as it has no %s; give a home that keygen made, such as DIR/signer-1 or DIR/client", h.Dir(), ErrNoHome, homeFile))
		}
	}
	head, err := readJSON[header](h, homeFile)
	switch {
	case err != nil:
		return nil, err
	case head.Format != homeFormat:
		return nil, h.damaged(homeFile, errors.New("it does not describe a home"))
	case head.Version != Version:
		return nil, fault.Input(fmt.Errorf("%s has format version %d and this release reads version %d; use a newer quorate", h.Dir(), head.Version, Version))
	}
	return h, nil
}

// Dir says where the home is.
func (h *Home) Dir() string { return h.fs.Path(".") }

// Path says where one of its files is.
func (h *Home) Path(name string) string { return h.fs.Path(name) }

// ReadFile returns a file that holds no secret, or fs.ErrNotExist.
func (h *Home) ReadFile(name string) ([]byte, error) { return h.fs.Read(name, largeFile) }

// WriteFile durably replaces a file that holds no secret.
func (h *Home) WriteFile(name string, data []byte) error { return h.fs.Write(name, data) }

// RemoveFile erases a file, if it exists.
func (h *Home) RemoveFile(name string) error { return h.fs.Erase(name) }

func (h *Home) damaged(name string, cause error) error {
	return fault.Input(fmt.Errorf("%s is %w: %w; restore this home from a backup, or replace it with quorate reshare", h.Path(name), ErrDamaged, cause))
}

// read returns a file that the home must have.
func (h *Home) read(name string, limit int64) ([]byte, error) {
	data, err := h.fs.Read(name, limit)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, h.damaged(name, errors.New("the file is missing"))
	}
	return data, err
}

func readJSON[T header | place](h *Home, name string) (T, error) {
	var v T
	data, err := h.read(name, smallFile)
	if err != nil {
		return v, err
	}
	if err := json.Unmarshal(textfile.Clean(data), &v); err != nil {
		return v, h.damaged(name, err)
	}
	return v, nil
}

func (h *Home) writeJSON[T header | place](name string, v T) error {
	data, err := json.MarshalIndent(v, "", "  ")
	if err != nil {
		return err
	}
	return h.fs.Write(name, append(data, '\n'))
}
