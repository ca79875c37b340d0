package groupdir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/rogpeppe/go-internal/lockedfile"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/addressbook"
)

// Names in a key directory.
const (
	lockFile       = ".lock"
	workArea       = ".ceremony"
	newcomerPrefix = "new-"
	movingPrefix   = "moving-"
	// RetiredDir keeps the homes that have left, for their audit logs.
	RetiredDir = "retired"
)

// A directory is a key directory that this process has locked.
type directory struct {
	root   string
	o      *Options
	unlock func()

	homes []*home
	// top is the manifest of the highest epoch that any home has begun.
	top   *group.Manifest
	notes []string
}

// A home is one directory that should be a home.
type home struct {
	name   string // relative to the root
	ledger *ceremony.Ledger
	state  *ceremony.State
	err    error // why it cannot be read
}

// Settle finishes a ceremony in dir that was cut short, if there is one: every
// home gets the certificates that any of them has, and its right name. It may
// ask for the passphrase of the client's home.
func Settle(dir string, ask store.Passphrase) error {
	if _, err := os.Stat(filepath.Join(dir, workArea)); err != nil {
		return nil // No ceremony was cut short.
	}
	d, err := lock(dir, &Options{Passphrase: ask})
	if err != nil {
		return err
	}
	defer d.unlock()
	return d.settle()
}

// lock waits until no other process is holding a ceremony in dir.
func lock(dir string, o *Options) (*directory, error) {
	d := &directory{root: dir, o: o}
	names, err := d.list(".")
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(names, func(name string) bool { return isParty(name) || name == workArea }) {
		return nil, fault.Input(fmt.Errorf("%s holds no homes; give the directory that keygen made", dir))
	}
	if d.unlock, err = lockedfile.MutexAt(d.path(lockFile)).Lock(); err != nil {
		return nil, atomicfile.Explain(d.path(lockFile), err)
	}
	return d, nil
}

func isParty(name string) bool {
	party, err := group.ParseParty(name)
	return err == nil && party.String() == name
}

func (d *directory) path(name string) string { return filepath.Join(d.root, name) }

func (d *directory) notef(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); !slices.Contains(d.notes, note) {
		d.notes = append(d.notes, note)
	}
}

func (d *directory) list(sub string) ([]string, error) {
	entries, err := os.ReadDir(d.path(sub))
	if err != nil && (sub == "." || !errors.Is(err, fs.ErrNotExist)) {
		return nil, textfile.Unreadable(d.path(sub), err)
	}
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = filepath.Join(sub, e.Name())
	}
	return names, nil
}

func (d *directory) at(name string) *home {
	if i := slices.IndexFunc(d.homes, func(h *home) bool { return h.name == name }); i >= 0 {
		return d.homes[i]
	}
	return nil
}

// knows reports whether h has begun the top epoch, and holds whether it has a
// place there.
func (d *directory) knows(h *home) bool {
	return h.err == nil && h.state.Current != nil && h.state.Current.Manifest.Hash() == d.top.Hash()
}

func (d *directory) holds(h *home) bool { return d.knows(h) && h.state.Current.Holds() }

// settle can be cut short anywhere and run again: it keeps no record but the
// homes themselves, and the work area goes last.
func (d *directory) settle() error {
	if err := d.scan(); err != nil {
		return err
	}
	if err := d.catchUp(); err != nil {
		return err
	}
	if err := d.rename(); err != nil {
		return err
	}
	if m, err := group.ReadManifest(d.path(keydir.ManifestFile)); err != nil || m.Hash() != d.top.Hash() {
		if err := keydir.WriteManifest(d.root, d.top); err != nil {
			return err
		}
	}
	if left, err := d.list(workArea); err != nil || len(left) > 0 {
		return err
	}
	return os.RemoveAll(d.path(workArea))
}

// scan opens every home, and finds the top epoch.
func (d *directory) scan() error {
	names, err := d.list(".")
	if err != nil {
		return err
	}
	inWork, err := d.list(workArea)
	if err != nil {
		return err
	}
	names = append(slices.DeleteFunc(names, func(name string) bool { return !isParty(name) }), inWork...)
	homes := make([]*home, len(names))
	each(len(names), func(i int) {
		h := &home{name: names[i]}
		// A home that is open already stays unlocked.
		if old := d.at(h.name); old != nil && old.ledger != nil {
			// Opening it again finishes any erasure that has failed since.
			h.ledger = old.ledger
			_, h.err = store.Open(d.o.fs(d.path(h.name)))
		} else if opened, err := store.Open(d.o.fs(d.path(h.name))); err == nil {
			h.ledger = ceremony.NewLedger(opened)
		} else {
			h.err = err
		}
		if h.err == nil {
			h.state, h.err = h.ledger.State()
		}
		homes[i] = h
	})
	d.homes = homes
	return d.findTop()
}

// findTop ignores a home of another key than the one that group.json names.
func (d *directory) findTop() error {
	named, _ := group.ReadManifest(d.path(keydir.ManifestFile)) // Without one, the homes decide.
	var top *group.Manifest
	var errs []error
	for _, h := range d.homes {
		if errs = append(errs, h.err); h.err != nil || h.state.Current == nil {
			continue
		}
		m := h.state.Current.Manifest
		if (named == nil || m.KeyID() == named.KeyID()) && (top == nil || m.Epoch > top.Epoch) {
			top = m
		}
	}
	if top == nil {
		return fault.Input(errors.Join(append(errs, fmt.Errorf("%s holds no usable home of its key; give the directory that keygen made", d.root))...))
	}
	d.top = top
	return nil
}

// catchUp passes the chain to every home that is behind.
func (d *directory) catchUp() error {
	_, statErr := os.Stat(d.path(workArea))
	errs := make([]error, len(d.homes))
	for i, h := range d.homes {
		if h.err == nil && !d.knows(h) {
			errs[i] = d.advance(h)
		}
		if h.err != nil && statErr == nil && !unusable(h.err) {
			errs[i] = h.err
		}
	}
	each(len(d.homes), func(i int) {
		if h := d.homes[i]; errs[i] == nil && d.holds(h) {
			errs[i] = addressbook.Follow(h.ledger)
		}
	})
	return ceremony.FirstCause(errs)
}

// unusable reports an error that another try will not mend.
func unusable(err error) bool {
	return errors.Is(err, store.ErrDamaged) || errors.Is(err, store.ErrNoHome)
}

// advance takes one home as far along the other homes' chains as the rules let it go.
func (d *directory) advance(h *home) error {
	for _, source := range d.homes {
		for source.err == nil && source.state.Number() > h.state.Number() {
			after := h.state.Number()
			if h.state.Current == nil && len(h.state.Pending) > 0 {
				after = h.state.Pending[0] - 1
			}
			data, err := source.ledger.Next(after)
			if err != nil {
				break
			}
			c, err := ceremony.ParseCertificate(data)
			if err != nil {
				break
			}
			if h.state.Current != nil && h.state.Current.Party == group.Client {
				if err := h.ledger.Home().Unlock(d.o.Passphrase); unusable(err) {
					return nil
				} else if err != nil {
					return err
				}
			}
			moved, err := h.ledger.Accept(c)
			if _, refused := errors.AsType[ceremony.Reason](err); refused || unusable(err) || err == nil && !moved {
				break
			}
			if err != nil {
				return err
			}
			if h.state, err = h.ledger.State(); err != nil {
				return err
			}
		}
	}
	return nil
}

// rename gives each home the name of its place in the top epoch. A home that
// changes its name goes by way of the work area, since its new name may be taken.
func (d *directory) rename() error {
	for _, h := range d.homes {
		var err error
		inWork := filepath.Dir(h.name) == workArea
		switch {
		case d.holds(h) && !inWork && h.name != h.state.Current.Party.String():
			err = d.move(h, filepath.Join(workArea, movingPrefix+h.name))
		case d.holds(h):
		case d.knows(h):
			err = d.retire(h)
		case inWork && strings.HasPrefix(filepath.Base(h.name), newcomerPrefix) && d.abandoned(h):
			err = atomicfile.Erase(d.path(h.name))
		}
		if err != nil {
			return err
		}
	}
	for _, h := range d.homes {
		if !d.holds(h) || filepath.Dir(h.name) != workArea {
			continue
		}
		name := h.state.Current.Party.String()
		if other := d.at(name); other != nil {
			if err := d.displace(other); err != nil {
				return err
			}
		}
		if err := d.move(h, name); err != nil {
			return err
		}
	}
	return d.scanIfMoved()
}

// abandoned reports a newcomer that no certificate can make a member any more.
// One that has signed is kept until a higher epoch begins.
func (d *directory) abandoned(h *home) bool {
	if h.err != nil {
		return errors.Is(h.err, store.ErrNoHome)
	}
	return h.state.Current == nil && (len(h.state.Pending) == 0 || slices.Max(h.state.Pending) < d.top.Epoch)
}

// displace retires a home whose name another one needs.
func (d *directory) displace(h *home) error {
	if h.err != nil && !unusable(h.err) || d.holds(h) {
		return fmt.Errorf("%s is in the way of the home that now has its name; move it out of the directory", d.path(h.name))
	}
	return d.retire(h)
}

func (d *directory) retire(h *home) error {
	old, erased := filepath.Base(h.name), d.knows(h)
	name := filepath.Join(RetiredDir, fmt.Sprintf("epoch-%d-%s", d.top.Epoch, old))
	for {
		if _, err := os.Lstat(d.path(name)); err != nil {
			break
		}
		name += "+"
	}
	if err := d.move(h, name); err != nil {
		return err
	}
	if erased {
		d.notef("the old %s has left: its secrets are erased, and its audit log is in %s", old, d.path(name))
	} else {
		d.notef("the old %s could not be updated and may still hold an old share; destroy %s", old, d.path(name))
	}
	return nil
}

func (d *directory) move(h *home, name string) error {
	from, to := d.path(h.name), d.path(name)
	if err := atomicfile.MkdirAll(filepath.Dir(to)); err != nil {
		return err
	}
	rename := d.o.rename
	if rename == nil {
		rename = os.Rename
	}
	if err := rename(from, to); err != nil {
		return atomicfile.Explain(to, err)
	}
	h.name, h.ledger = name, nil
	return errors.Join(atomicfile.SyncDir(filepath.Dir(to)), atomicfile.SyncDir(filepath.Dir(from)))
}

func (d *directory) scanIfMoved() error {
	if slices.ContainsFunc(d.homes, func(h *home) bool { return h.ledger == nil && h.err == nil }) {
		return d.scan()
	}
	return nil
}
