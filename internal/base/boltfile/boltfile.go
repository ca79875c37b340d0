// Package boltfile opens bbolt files that are records to keep: it never starts
// a new database in a missing or emptied file, reports damage as an error, and
// lets processes take turns. A Store adds checksums, for data that has none.
package boltfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/quorate/quorate/internal/base/atomicfile"
)

const (
	lockWait  = 5 * time.Second       // how long to wait for another process
	lockPoll  = 2 * time.Millisecond  // how often to try meanwhile
	yieldWait = 50 * time.Millisecond // how long to stand back for a process that waited first

	minSize = 4 * 4096 // bbolt begins with four pages
)

var (
	// ErrDamaged marks a file that is not as it was written.
	ErrDamaged = errors.New("the file is damaged or cut short; restore it from a backup")
	// ErrFormat marks a file that holds something else than its reader knows.
	ErrFormat = errors.New("the file is not in the format")
)

func unreadable(err error) error {
	if errors.Is(err, io.EOF) {
		return ErrDamaged
	}
	return err
}

// File is an open database, locked against writers in other processes.
type File struct {
	db    *bolt.DB
	info  fs.FileInfo
	pages *pages // as they were at Open
}

// Open opens an existing database, waiting its turn.
//
// File locks are not fair, and a busy daemon would take its lock back at once.
// So a process that finds the file locked leaves a marker beside it, and others
// stand back while the marker exists. The marker only orders the waiting:
// bbolt's lock is what excludes.
func Open(path string, readOnly bool) (*File, error) {
	marker := path + ".wait"
	start, marked := time.Now(), false
	for time.Since(start) < yieldWait {
		if _, err := os.Lstat(marker); err != nil {
			break
		}
		marked = true
		time.Sleep(lockPoll)
	}
	defer func() {
		if marked {
			_ = os.Remove(marker)
		}
	}()
	for {
		f, err := tryOpen(path, readOnly)
		if !errors.Is(err, bolterrors.ErrTimeout) {
			return f, err
		}
		if time.Since(start) > lockWait {
			return nil, fmt.Errorf("another process has held it for over %v; is one suspended?", lockWait)
		}
		marked = true
		_ = os.WriteFile(marker, nil, 0o600)
		time.Sleep(lockPoll)
	}
}

func tryOpen(path string, readOnly bool) (*File, error) {
	if !readOnly {
		// To write, bbolt loads the list of free pages as it opens the file.
		f, err := tryOpen(path, true)
		if err == nil {
			err = f.Close()
		}
		if err != nil {
			return nil, err
		}
	}
	f := new(File)
	var handle *os.File
	options := &bolt.Options{
		Timeout:      time.Nanosecond,
		ReadOnly:     readOnly,
		NoStatistics: true,
		OpenFile: func(name string, flag int, mode os.FileMode) (*os.File, error) {
			var err error
			if handle, err = os.OpenFile(name, flag&^os.O_CREATE, mode); err != nil {
				return nil, err
			}
			if f.info, err = handle.Stat(); err == nil && f.info.Size() < minSize {
				err = ErrDamaged
			}
			return handle, err
		},
	}
	err := guard(func() (err error) {
		if f.db, err = bolt.Open(path, 0o600, options); err != nil {
			return err
		}
		if f.pages, err = readPages(handle, f.db.Info().PageSize); err != nil || readOnly {
			return err
		}
		return f.pages.checkFree()
	})
	if err == nil {
		return f, nil
	}
	if f.db != nil {
		_ = f.db.Close()
	} else if handle != nil {
		_ = handle.Close()
	}
	if errors.Is(err, bolterrors.ErrInvalid) || errors.Is(err, bolterrors.ErrChecksum) || errors.Is(err, bolterrors.ErrVersionMismatch) {
		err = ErrDamaged
	}
	return nil, err
}

// Check verifies the pages that lead to the keys from lo to hi, or to the end
// if hi is nil. Call it before bbolt looks for those keys, and before the file's
// first commit. It shows that no key is out of order or left out, and leaves
// the bytes of keys and values to the caller.
func (f *File) Check(lo, hi []byte) error { return f.pages.visit(&f.pages.root, lo, hi, 1) }

// CheckAll is Check for every key, and also shows that no page has been lost.
func (f *File) CheckAll() error { return f.pages.visitAll() }

// View runs fn in a read-only transaction.
func (f *File) View(fn func(*bolt.Tx) error) error {
	return guard(func() error { return f.db.View(fn) })
}

// Update runs fn in a transaction, and returns once that is on disk.
func (f *File) Update(fn func(*bolt.Tx) error) error {
	if err := guard(func() error { return f.db.Update(fn) }); err != nil {
		return err
	}
	// Writing to a file that has lost its name succeeds, and keeps nothing.
	if info, err := os.Stat(f.db.Path()); err != nil || !os.SameFile(info, f.info) {
		return errors.New("the file was moved or removed while in use; put it back")
	}
	return nil
}

// Close releases the file.
func (f *File) Close() error { return f.db.Close() }

// guard runs fn, and turns the panics and memory faults with which bbolt meets
// a damaged file into an error.
func guard(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			err = ErrDamaged
		}
	}()
	return fn()
}

// Create makes the database that fill sets up, unless path exists. It appears
// whole or not at all.
func Create(path string, fill func(*bolt.Tx) error) error {
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	image, err := build(filepath.Dir(path), fill)
	if err != nil {
		return atomicfile.Explain(path, err)
	}
	if err := atomicfile.Create(path, image, 0o600); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// build returns the bytes of a new database, made in a scratch file in dir.
func build(dir string, fill func(*bolt.Tx) error) ([]byte, error) {
	scratch, err := os.CreateTemp(dir, ".bolt-*")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.Remove(scratch.Name()) }()
	if err := scratch.Close(); err != nil {
		return nil, err
	}
	db, err := bolt.Open(scratch.Name(), 0o600, &bolt.Options{NoSync: true, NoGrowSync: true})
	if err != nil {
		return nil, err
	}
	if err := errors.Join(db.Update(fill), db.Close()); err != nil {
		return nil, err
	}
	return os.ReadFile(scratch.Name())
}
