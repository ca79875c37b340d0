package store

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

// Overlay returns the same home, with all changes kept in memory.
func (h *Home) Overlay() *Home {
	over := &Home{fs: &overlay{FS: h.fs, written: map[string][]byte{}, erased: map[string]bool{}}}
	over.key.Store(h.key.Load())
	return over
}

// IsOverlay reports whether Overlay made h. No other process sees its changes.
func (h *Home) IsOverlay() bool {
	_, is := h.fs.(*overlay)
	return is
}

type overlay struct {
	FS // never written

	mu      sync.Mutex
	written map[string][]byte
	erased  map[string]bool // files and directories of FS
}

func (o *overlay) hides(name string) bool {
	for ; name != "." && name != "/"; name = path.Dir(name) {
		if o.erased[name] {
			return true
		}
	}
	return false
}

func (o *overlay) Read(name string, limit int64) ([]byte, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if data, ok := o.written[name]; ok {
		return bytes.Clone(data), nil
	}
	if o.hides(name) {
		return nil, fmt.Errorf("%s: %w", o.Path(name), fs.ErrNotExist)
	}
	return o.FS.Read(name, limit)
}

func (o *overlay) List(dir string) ([]string, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	names, err := o.FS.List(dir)
	names = slices.DeleteFunc(names, func(name string) bool { return o.hides(path.Join(dir, name)) })
	for name := range o.written {
		if rest, ok := strings.CutPrefix(name, path.Clean(dir)+"/"); ok || dir == "." {
			first, _, _ := strings.Cut(rest, "/")
			names = append(names, first)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), err
}

func (o *overlay) Write(name string, data []byte) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.written[name] = bytes.Clone(data)
	return nil
}

func (o *overlay) Erase(name string) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	name = path.Clean(name)
	o.erased[name] = true
	maps.DeleteFunc(o.written, func(file string, _ []byte) bool { return file == name || strings.HasPrefix(file, name+"/") })
	return nil
}
