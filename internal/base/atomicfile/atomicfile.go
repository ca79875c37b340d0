// Package atomicfile writes files whole or not at all, syncs them before it
// returns, and erases them by overwriting.
package atomicfile

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
)

const tempPrefix = ".quorate-tmp-"

// IsTemp reports whether a file name is that of an unfinished write, which only
// a crash leaves behind.
func IsTemp(name string) bool { return strings.HasPrefix(name, tempPrefix) }

// Write creates or replaces path.
func Write(path string, data []byte, perm fs.FileMode) error {
	return WriteFunc(path, perm, writeAll(data))
}

// WriteFunc creates or replaces path with what fill writes. It follows a
// symbolic link, and writes straight into a device or pipe such as /dev/stdout.
func WriteFunc(path string, perm fs.FileMode, fill func(io.Writer) error) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return Explain(path, err)
		}
		return Explain(path, errors.Join(fill(f), f.Close()))
	}
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		target = path
	}
	return Explain(path, publish(target, perm, fill, os.Rename))
}

// Replace is Write for a secret: once the new contents are in place, it
// overwrites the old ones, where the file system has hard links.
func Replace(path string, data []byte, perm fs.FileMode) error {
	old := filepath.Join(filepath.Dir(path), tempPrefix+rand.Text())
	if os.Link(path, old) != nil {
		return Write(path, data, perm)
	}
	if err := Write(path, data, perm); err != nil {
		return errors.Join(err, os.Remove(old))
	}
	return Erase(old)
}

// Create is Write, but fails with fs.ErrExist where path exists.
func Create(path string, data []byte, perm fs.FileMode) error {
	return Explain(path, publish(path, perm, writeAll(data), func(temp, path string) error {
		if os.Link(temp, path) == nil {
			return os.Remove(temp)
		}
		// Either path exists, or the file system has no hard links.
		if _, err := os.Lstat(path); err == nil {
			return fs.ErrExist
		}
		return os.Rename(temp, path)
	}))
}

func writeAll(data []byte) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	}
}

func publish(path string, perm fs.FileMode, fill func(io.Writer) error, move func(temp, path string) error) error {
	dir := filepath.Dir(path)
	f, err := os.CreateTemp(dir, tempPrefix+"*")
	if err != nil {
		return err
	}
	if err = fill(f); err == nil {
		_ = f.Chmod(perm) // where this fails, the file stays owner-only
		err = f.Sync()
	}
	if closeErr := f.Close(); err == nil {
		err = closeErr
	}
	if err == nil {
		err = move(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
		return err
	}
	return SyncDir(dir)
}

// SyncDir makes the entries of dir durable. Windows has no such call.
func SyncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

// Erase overwrites every file at or under path with zeros, syncs, and removes
// it. A missing path is no error. Snapshots, copy-on-write file systems and
// flash controllers may still keep the old blocks.
func Erase(path string) error {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	err := filepath.WalkDir(path, func(file string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		return overwrite(file)
	})
	if err == nil {
		err = os.RemoveAll(path)
	}
	if err == nil {
		err = SyncDir(filepath.Dir(path))
	}
	if err != nil {
		return fmt.Errorf("cannot erase %s: %w", path, err)
	}
	return nil
}

func overwrite(path string) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	info, err := f.Stat()
	if err == nil {
		zeros := make([]byte, min(info.Size(), 1<<20))
		for left := info.Size(); left > 0 && err == nil; left -= int64(len(zeros)) {
			_, err = f.Write(zeros[:min(left, int64(len(zeros)))])
		}
	}
	return errors.Join(err, f.Sync(), f.Close())
}

// Explain words the failure to write path, with the next step. Nil stays nil.
func Explain(path string, err error) error {
	if err == nil {
		return nil
	}
	next := "check the directory and its permissions"
	switch {
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT), errors.Is(err, syscall.EFBIG):
		next = "the disk is full: free some space and try again"
	case errors.Is(err, fs.ErrExist):
		next = "choose another name, or move the old one away"
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno // the wrappers name the temporary file
	}
	return fmt.Errorf("cannot write %s: %w; %s", path, err, next)
}

// MkdirAll durably makes dir and its missing parents, for their owner only.
func MkdirAll(dir string) error {
	dir = filepath.Clean(dir)
	if _, err := os.Stat(dir); err == nil || dir == filepath.Dir(dir) {
		return nil
	}
	if err := MkdirAll(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return Explain(dir, err)
	}
	return Explain(dir, SyncDir(filepath.Dir(dir)))
}
