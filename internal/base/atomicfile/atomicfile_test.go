package atomicfile

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func start(t *testing.T) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "file")
	if err := Create(path, []byte("old"), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func requireOnly(t *testing.T, path, want string) {
	t.Helper()
	got, err := os.ReadFile(path)
	entries, _ := os.ReadDir(filepath.Dir(path))
	if err != nil || string(got) != want || len(entries) != 1 {
		t.Errorf("got %q, %v, among %v", got, err, entries)
	}
}

func TestAFullDiskLeavesTheOldFile(t *testing.T) {
	path := start(t)
	err := WriteFunc(path, 0o600, func(w io.Writer) error {
		_, _ = w.Write([]byte("half"))
		return &fs.PathError{Op: "write", Path: "temp", Err: syscall.ENOSPC}
	})
	if err == nil || !strings.Contains(err.Error(), "the disk is full") {
		t.Errorf("got %v", err)
	}
	requireOnly(t, path, "old")
}

func TestOnlyWriteReplaces(t *testing.T) {
	path := start(t)
	if err := Create(path, []byte("new"), 0o600); !errors.Is(err, fs.ErrExist) {
		t.Errorf("got %v", err)
	}
	requireOnly(t, path, "old")
	if err := Write(path, []byte("new"), 0o600); err != nil {
		t.Fatal(err)
	}
	requireOnly(t, path, "new")
}

func TestOldContentsAreOverwritten(t *testing.T) {
	for name, drop := range map[string]func(string) error{
		"Erase":   func(path string) error { return Erase(filepath.Dir(path)) },
		"Replace": func(path string) error { return Replace(path, []byte("new"), 0o600) },
	} {
		path := start(t)
		witness, err := os.Open(path)
		if err != nil {
			t.Fatal(err)
		}
		if err := drop(path); err != nil {
			t.Fatal(err)
		}
		left, err := io.ReadAll(witness)
		if err := errors.Join(err, witness.Close()); err != nil || !bytes.Equal(left, make([]byte, 3)) {
			t.Errorf("%s left %q on the disk, %v", name, left, err)
		}
	}
}
