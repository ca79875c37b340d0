package witness

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"sync"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
)

const (
	// Dir has a file for each member, present or past.
	Dir        = "heads"
	fileFormat = "quorate-audit-heads"

	// MaxLogs bounds the logs of one member whose last heads are kept.
	MaxLogs = 64
)

// A Book is the heads in one home, by the places of one of its epochs. Each
// member's are the latest of each log that it has shown, oldest first. It is safe
// for concurrent use.
type Book struct {
	home     *store.Home
	reshares func() ([]*ceremony.Proposal, error)
	writing  sync.Mutex
}

// In returns the book of a home, which may be locked.
func In(home *store.Home, epoch uint64) *Book {
	return &Book{home: home, reshares: sync.OnceValues(func() ([]*ceremony.Proposal, error) {
		all, err := ceremony.NewLedger(home).Reshares()
		return slices.DeleteFunc(all, func(p *ceremony.Proposal) bool { return p.Epoch > epoch }), err
	})}
}

// file follows a place back through the reshares, since numbers change hands and
// identities change with every epoch. It ends at the identity with which the member
// joined, or at its place as far back as this home knows.
func (b *Book) file(p group.Party) (string, error) {
	reshares, err := b.reshares()
	for _, r := range reshares {
		i := slices.IndexFunc(r.Seats, func(s ceremony.Seat) bool { return s.New == p })
		if i < 0 {
			return "", fault.Input(fmt.Errorf("the group has no %s", p))
		}
		if r.Seats[i].Newcomer() {
			return path.Join(Dir, r.Seats[i].Identity.Fingerprint().String()), nil
		}
		p = r.Seats[i].Old
	}
	return path.Join(Dir, "first-"+p.String()), err
}

// Of returns the heads of a member.
func (b *Book) Of(p group.Party) ([]*Head, error) {
	name, err := b.file(p)
	if err != nil {
		return nil, err
	}
	return b.read(name)
}

func (b *Book) read(name string) ([]*Head, error) {
	data, err := b.home.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	in := wire.NewReader(data)
	in.Header(fileFormat, version)
	heads := make([]*Head, in.Count(MaxLogs))
	for i := range heads {
		if heads[i], err = ParseHead(in.Bytes(maxHeadSize)); err != nil {
			in.Fail(err.Error())
		}
	}
	if err := in.Finish(); err != nil {
		return nil, fmt.Errorf("%s is damaged; restore it, or remove it to begin anew: %w", b.home.Path(name), err)
	}
	return heads, nil
}

// All returns every head that can be read, whosever it is.
func (b *Book) All() (all []*Head, err error) {
	names, err := b.home.ListFiles(Dir)
	for _, name := range slices.DeleteFunc(names, atomicfile.IsTemp) {
		heads, unreadable := b.read(path.Join(Dir, name))
		all, err = append(all, heads...), errors.Join(err, unreadable)
	}
	return all, err
}

// An Outcome is what became of a head that was shown.
type Outcome struct {
	Taken bool
	// From is the size to prove from, if the head was not taken.
	From uint64
	// Broken is the earlier head, if the new one does not continue it.
	Broken *Head
}

// ErrFull is a member that has broken with its earlier heads too often.
var ErrFull = fault.Refused(fmt.Errorf("it keeps the heads of %d logs of this member, and takes no other", MaxLogs))

// Take keeps a verified head. It replaces the member's latest only if proof shows
// that it extends that one, whose size must be from. So a member cannot wipe out
// what it has signed by signing more.
func (b *Book) Take(h *Head, from uint64, proof [][]byte) (r Outcome, err error) {
	b.writing.Lock()
	defer b.writing.Unlock()
	name, err := b.file(h.Party)
	if err != nil {
		return r, err
	}
	heads, err := b.read(name)
	if err != nil {
		return r, err
	}
	if n := len(heads); n > 0 {
		switch latest := heads[n-1]; {
		case latest.Claim == h.Claim:
			return Outcome{Taken: true}, nil
		case latest.Size != from:
			return Outcome{From: latest.Size}, nil
		case h.Extends(latest.Checkpoint, proof):
			heads = heads[:n-1]
		case n == MaxLogs:
			return r, ErrFull
		default:
			r.Broken = latest
		}
	}
	w := new(wire.Writer).Header(fileFormat, version).Count(len(heads) + 1)
	for _, kept := range append(heads, h) {
		w.Bytes(kept.Marshal())
	}
	r.Taken = true
	return r, b.home.WriteFile(name, w.Finish())
}

// Name returns what a member last called itself, if this home has heard.
func (b *Book) Name(p group.Party) string {
	if heads, _ := b.Of(p); len(heads) > 0 { // no work fails for want of a name
		return heads[len(heads)-1].Name
	}
	return ""
}

// Names returns those of the current epoch's members, as far as a home knows them.
func Names(home *store.Home) group.Names {
	e, err := home.Current()
	if err != nil {
		return nil
	}
	names, b := group.Names{}, In(home, e.Manifest.Epoch)
	for _, p := range e.Manifest.Parties() {
		names[p] = b.Name(p)
	}
	names[e.Party] = home.Name()
	return names
}

// NamesBefore is Names if p starts from the home's epoch. In any other, the same
// numbers may be other members'.
func NamesBefore(home *store.Home, p *ceremony.Proposal) group.Names {
	if e, err := home.Current(); err != nil || p.Base == nil || p.Base.Hash() != e.Manifest.Hash() {
		return nil
	}
	return Names(home)
}
