package audit

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/quorate/quorate/internal/atomicfile"
)

const (
	lockWait  = 5 * time.Second       // how long to wait for another process's lease
	lockPoll  = 2 * time.Millisecond  // how often to try meanwhile
	yieldWait = 50 * time.Millisecond // how long to stand back for a process that waited first
)

// entriesBucket maps an entry's big-endian number to its hash and JSON body.
// Its name carries the format's version.
var entriesBucket = []byte(formatName)

var errDamaged = fmt.Errorf("%w: the file is damaged or cut short; move it away and restart to begin a new log", ErrBroken)

func entryKey(seq uint64) []byte { return binary.BigEndian.AppendUint64(nil, seq) }

// file is the log's database, locked against other processes.
type file struct {
	db   *bolt.DB
	info fs.FileInfo
}

// lock opens the existing log at path, waiting its turn.
//
// File locks are not fair, and a busy daemon would take its lock back at once.
// So a process that finds the log locked leaves a marker beside it, and others
// stand back while the marker exists. The marker only orders the waiting:
// bbolt's lock is what excludes.
func lock(path string, readOnly bool) (*file, error) {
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
		f, err := tryLock(path, readOnly)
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

func tryLock(path string, readOnly bool) (*file, error) {
	f := new(file)
	var handle *os.File
	options := &bolt.Options{
		Timeout:      time.Nanosecond,
		ReadOnly:     readOnly,
		NoStatistics: true,
		// bbolt would start a new database in a missing or emptied file.
		OpenFile: func(name string, flag int, mode os.FileMode) (*os.File, error) {
			var err error
			if handle, err = os.OpenFile(name, flag&^os.O_CREATE, mode); err != nil {
				return nil, err
			}
			if f.info, err = handle.Stat(); err == nil && f.info.Size() == 0 {
				err = fmt.Errorf("%w: the file is empty", ErrBroken)
			}
			return handle, err
		},
	}
	err := guard(func() (err error) {
		f.db, err = bolt.Open(path, 0o600, options)
		return err
	})
	if err != nil {
		if handle != nil {
			_ = handle.Close()
		}
		return nil, err
	}
	return f, nil
}

// guard runs fn, and turns the panics and memory faults with which bbolt meets
// a damaged file into an error.
func guard(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			err = errDamaged
		}
	}()
	return fn()
}

// entries returns the bucket of entries.
func entries(tx *bolt.Tx) (*bolt.Bucket, error) {
	b := tx.Bucket(entriesBucket)
	if b == nil {
		return nil, fmt.Errorf("the file is not in the format %q; a newer quorate may have written it", formatName)
	}
	return b, nil
}

// create makes an empty log at path unless one exists. It appears whole or not
// at all.
func create(path string) error {
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	image, err := emptyImage(filepath.Dir(path))
	if err != nil {
		return err
	}
	if err := atomicfile.Create(path, image, 0o600); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// emptyImage returns the bytes of an empty log, built in a scratch file in dir.
func emptyImage(dir string) ([]byte, error) {
	scratch, err := os.CreateTemp(dir, ".audit-*")
	if err != nil {
		return nil, err
	}
	defer os.Remove(scratch.Name()) //nolint:errcheck // a leftover holds nothing
	if err := scratch.Close(); err != nil {
		return nil, err
	}
	db, err := bolt.Open(scratch.Name(), 0o600, &bolt.Options{NoSync: true, NoGrowSync: true})
	if err != nil {
		return nil, err
	}
	err = db.Update(func(tx *bolt.Tx) error {
		_, err := tx.CreateBucket(entriesBucket)
		return err
	})
	if err := errors.Join(err, db.Close()); err != nil {
		return nil, err
	}
	return os.ReadFile(scratch.Name())
}
