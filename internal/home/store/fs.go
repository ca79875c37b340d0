package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/textfile"
)

// An FS holds a home's files. Names are relative, with forward slashes.
type FS interface {
	// Read returns a file of at most limit bytes, or fs.ErrNotExist.
	Read(name string, limit int64) ([]byte, error)
	// List returns the names in a directory, and none if it is missing.
	List(dir string) ([]string, error)
	// Write replaces a file atomically and durably, making its directories.
	Write(name string, data []byte) error
	// Erase overwrites and removes a file or a directory, if it exists.
	Erase(name string) error
	// Path says where a file is.
	Path(name string) string
}

// Dir is a home on disk, whose files only their owner may read.
type Dir string

// Path implements FS.
func (d Dir) Path(name string) string { return filepath.Join(string(d), filepath.FromSlash(name)) }

// Read implements FS.
func (d Dir) Read(name string, limit int64) ([]byte, error) {
	return textfile.ReadRaw(d.Path(name), limit)
}

// List implements FS.
func (d Dir) List(dir string) ([]string, error) {
	entries, err := os.ReadDir(d.Path(dir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, textfile.Unreadable(d.Path(dir), err)
	}
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, nil
}

// Write implements FS.
func (d Dir) Write(name string, data []byte) error {
	path := d.Path(name)
	if err := atomicfile.MkdirAll(filepath.Dir(path)); err != nil {
		return err
	}
	return atomicfile.Write(path, data, 0o600)
}

// Erase implements FS.
func (d Dir) Erase(name string) error { return atomicfile.Erase(d.Path(name)) }
