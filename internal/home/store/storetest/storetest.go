// Package storetest keeps homes in memory, with faults. Only tests import it.
package storetest

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
)

// A MemFS is a store.FS in memory. The zero value is empty and ready.
type MemFS struct {
	mu    sync.Mutex
	files map[string][]byte
	fault func(name string) error
}

// SetFault has fault called before each write and each file's erasure. An error
// from it fails that step and leaves the file as it was: one that keeps failing
// is a crash or a full disk. Nil ends the faults.
func (m *MemFS) SetFault(fault func(name string) error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fault = fault
}

// Files returns a copy of every file.
func (m *MemFS) Files() map[string][]byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.files)
}

// Clone returns a backup.
func (m *MemFS) Clone() *MemFS { return &MemFS{files: m.Files()} }

// Path implements store.FS.
func (m *MemFS) Path(name string) string { return path.Join("memory", name) }

// Read implements store.FS.
func (m *MemFS) Read(name string, limit int64) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	data, ok := m.files[name]
	if !ok {
		return nil, fmt.Errorf("%s: %w", name, fs.ErrNotExist)
	}
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%s is over the limit", name)
	}
	return bytes.Clone(data), nil
}

// List implements store.FS.
func (m *MemFS) List(dir string) ([]string, error) {
	var names []string
	for name := range m.Files() {
		if rest, ok := strings.CutPrefix(name, dir+"/"); ok || dir == "." {
			first, _, _ := strings.Cut(rest, "/")
			names = append(names, first)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// Write implements store.FS.
func (m *MemFS) Write(name string, data []byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.step(name); err != nil {
		return err
	}
	if m.files == nil {
		m.files = map[string][]byte{}
	}
	m.files[name] = bytes.Clone(data)
	return nil
}

// Erase implements store.FS.
func (m *MemFS) Erase(name string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, file := range slices.Sorted(maps.Keys(m.files)) {
		if file != name && !strings.HasPrefix(file, name+"/") {
			continue
		}
		if err := m.step(file); err != nil {
			return err
		}
		delete(m.files, file)
	}
	return nil
}

func (m *MemFS) step(name string) error {
	if m.fault == nil {
		return nil
	}
	return m.fault(name)
}
