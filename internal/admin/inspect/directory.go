package inspect

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
)

func directory(path string) (*Report, error) {
	home, homeErr := store.Peek(store.Dir(path))
	if homeErr == nil {
		return describeHome(home)
	}
	if !errors.Is(homeErr, store.ErrNoHome) {
		return nil, homeErr
	}
	m, err := group.ReadManifest(filepath.Join(path, keydir.ManifestFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, homeErr
	}
	if err != nil {
		return nil, err
	}
	homes, err := keydir.Homes(path)
	if err != nil {
		return nil, err
	}
	parties := append(m.Parties(), group.Client)
	absent := slices.DeleteFunc(slices.Clone(parties), func(p group.Party) bool { return homes[p] != "" })
	present := slices.SortedFunc(maps.Keys(homes), func(a, b group.Party) int { return slices.Index(parties, a) - slices.Index(parties, b) })
	r := &Report{Kind: "key directory", Group: Summarize(m)}
	return r.add("homes present", list(present)).add("homes absent", list(absent)), nil
}

func list[T group.Party | uint64](items []T) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(items), "[]"), " ", ", ")
}

func describeHome(home *store.Home) (*Report, error) {
	state, err := ceremony.NewLedger(home).State()
	if err != nil {
		return nil, err
	}
	protected, err := home.Protected()
	if err != nil {
		return nil, err
	}
	r := &Report{Kind: "home"}
	switch e := state.Current; {
	case e == nil:
		r.add("party", "none yet: it has joined no group")
	case !e.Holds():
		r.Group = Summarize(e.Manifest)
		r.add("party", "none: it has left the group")
	default:
		r.Group = Summarize(e.Manifest)
		r.add("party", e.Party.String())
		if id := e.Manifest.Identity(e.Party); id != nil {
			r.add("identity", id.Fingerprint().String())
		}
	}
	r.add("name", home.Name()).add("passphrase", yesNo(protected)).add("format version", fmt.Sprint(store.Version))
	return r.add("pending epochs", list(state.Pending)).add("alarm", state.Alarm()), nil
}
