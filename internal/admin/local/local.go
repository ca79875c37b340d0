// Package local runs a whole group in this process, from the homes in a
// directory that keygen wrote. The parties are the nodes that a daemon runs, on
// a network in memory, so their policies and audit logs apply.
package local

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/quorate/quorate/internal/admin/groupdir"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

// ErrAbsent is a party whose home is not in the directory.
var ErrAbsent = errors.New("its home is not in the directory")

// Options say how to open a directory.
type Options struct {
	// Passphrase is asked for each home that is needed, one at a time.
	Passphrase store.Passphrase
	// Warn, if set, is told of each home that could not be used, if the group
	// signed without it. It is called by the client's Close.
	Warn func(error)
}

// Open returns a client of the group in dir. A home is unlocked only when it is
// first needed, and any may be absent, the client's too.
func Open(dir string, o Options) (*client.Client, error) {
	g := &localGroup{dir: dir, options: o, started: map[group.Party]started{}}
	g.network = &transport.Memory{Resolve: g.resolve}
	if err := groupdir.Settle(dir, o.Passphrase); err != nil {
		return nil, err
	}
	if err := g.readManifest(); err != nil {
		return nil, err
	}
	home, err := g.openHome(group.Client)
	var id *group.Identity
	switch {
	case err == nil:
		id, err = home.Identity()
	case errors.Is(err, ErrAbsent):
		// Whoever can unlock the homes needs no leave from their policies' lists.
		if id, err = group.NewIdentity(); err == nil {
			g.stranger = id.Public()
		}
	}
	if err != nil {
		return nil, err
	}
	return client.NewLocal(g, g.network, node.LocalAddresses(g.manifest), g.manifest, id), nil
}

type localGroup struct {
	dir      string
	options  Options
	manifest *group.Manifest
	network  *transport.Memory
	stranger *group.PublicIdentity // the client, if it has no home

	mu      sync.Mutex
	started map[group.Party]started
	broken  []error // of homes that are present
	blamed  bool
	closed  bool
}

type started struct {
	node *node.Node
	err  error
}

// readManifest takes the latest epoch that a home has begun, since group.json
// may be older than the homes beside it.
func (g *localGroup) readManifest() error {
	entries, err := os.ReadDir(g.dir)
	if err != nil {
		return fault.Input(fmt.Errorf("cannot read the group's directory: %w; give the directory that keygen wrote", err))
	}
	var top error
	if g.manifest, top = group.ReadManifest(filepath.Join(g.dir, keydir.ManifestFile)); top != nil && !errors.Is(top, fs.ErrNotExist) {
		return top
	}
	for _, entry := range entries {
		if _, err := group.ParseParty(entry.Name()); err != nil {
			continue
		}
		// A home that cannot be read is reported if it is needed.
		if m := g.laterManifest(entry.Name()); m != nil {
			g.manifest = m
		}
	}
	if g.manifest != nil {
		return nil
	}
	if _, err := store.Peek(store.Dir(g.dir)); err == nil {
		return fault.Input(fmt.Errorf("%s is one party's home; give it with --home, or the directory above it with --dir", g.dir))
	}
	return fault.Input(fmt.Errorf("%s holds no %s and no home; give the directory that keygen wrote", g.dir, keydir.ManifestFile))
}

func (g *localGroup) laterManifest(name string) *group.Manifest {
	home, err := store.Peek(store.Dir(filepath.Join(g.dir, name)))
	if err != nil {
		return nil
	}
	numbers, err := home.Certified()
	if err != nil || len(numbers) == 0 || g.manifest != nil && numbers[len(numbers)-1] <= g.manifest.Epoch {
		return nil
	}
	epoch, err := home.Current()
	if err != nil || g.manifest != nil && epoch.Manifest.KeyID() != g.manifest.KeyID() {
		return nil
	}
	return epoch.Manifest
}

// openHome unlocks p's home, once it is known to be p's in this group and epoch.
func (g *localGroup) openHome(p group.Party) (*store.Home, error) {
	path := filepath.Join(g.dir, p.String())
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return nil, ErrAbsent
	}
	home, err := store.Open(store.Dir(path))
	if err != nil {
		return nil, err
	}
	epoch, err := home.Current()
	if err != nil {
		return nil, err
	}
	switch m := epoch.Manifest; {
	case m.KeyID() != g.manifest.KeyID(), m.Epoch == g.manifest.Epoch && m.Hash() != g.manifest.Hash():
		err = fmt.Errorf("%s belongs to another group than the rest of %s; move it out", path, g.dir)
	case p == group.Client: // its identity serves in any epoch
	case m.Hash() != g.manifest.Hash():
		err = fmt.Errorf("%s is at epoch %d and the group at epoch %d; use its current home, or replace it with quorate reshare", path, m.Epoch, g.manifest.Epoch)
	case epoch.Party != p:
		err = fmt.Errorf("%s is the home of %s; give each home the name that keygen gave it", path, epoch.Party)
	}
	if err != nil {
		return nil, fault.Input(err)
	}
	return home, home.Unlock(g.options.Passphrase)
}

func (g *localGroup) start(p group.Party) (*node.Node, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return nil, errors.New("the group has stopped")
	}
	s, ok := g.started[p]
	if ok {
		return s.node, s.err
	}
	var home *store.Home
	if home, s.err = g.openHome(p); s.err == nil {
		s.node, s.err = node.Open(home, node.Options{Log: slog.New(slog.DiscardHandler), Network: g.network, OneShot: true, LocalClient: g.stranger})
	}
	if s.err != nil && !errors.Is(s.err, ErrAbsent) {
		g.broken = append(g.broken, s.err)
	}
	g.started[p] = s
	return s.node, s.err
}

func (g *localGroup) resolve(address string) (*transport.Server, error) {
	p, err := group.ParseParty(address)
	if err != nil {
		return nil, err
	}
	n, err := g.start(p)
	if err != nil {
		return nil, err
	}
	return n.Server(), nil
}

func (g *localGroup) Env(p group.Party) (*party.Env, error) {
	n, err := g.start(p)
	if err != nil {
		return nil, err
	}
	return n.Env(), nil
}

// Blame makes a damaged or locked home the one cause that the user is told.
func (g *localGroup) Blame(err error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.broken) == 0 || !errors.Is(err, transport.ErrNoQuorum) && !errors.Is(err, transport.ErrUnavailable) {
		return err
	}
	g.blamed = true
	return g.broken[0]
}

func (g *localGroup) Close() error {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	var errs []error
	for _, s := range g.started {
		if s.node != nil {
			errs = append(errs, s.node.Close())
		}
	}
	if g.options.Warn != nil && !g.blamed {
		for _, err := range g.broken {
			g.options.Warn(err)
		}
	}
	return errors.Join(errs...)
}
