// Package inbox keeps, in the home of a member of an mpc or coordinator group,
// the requests that wait for people and the statements about them. The disk is
// the only record, since the daemon and its operator's commands share it: each
// file is written once and atomically. See docs/protocol/approvals.md.
package inbox

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
)

// A request is a directory that moves through the first three. Each of its
// statements is a file there, named by its slot.
const (
	arrivingDir = "inbox/arriving"
	openDir     = "inbox/open"
	endedDir    = "inbox/ended"

	filingFile  = "filing"
	messageFile = "message"
	endingFile  = "ending"

	endingFormat = "quorate-ending"
	maxFile      = 32 << 10
)

// ErrUnknown reports a request that is not kept here.
var ErrUnknown = errors.New("no such request; check the id")

// A Box is one home's inbox. It is safe for concurrent use, by several processes too.
type Box struct {
	files store.Dir

	mu   sync.Mutex
	open map[digest.Digest]*Record // as last read, which saves reading them again
}

// In returns the inbox of a home. Nothing is written until a request is filed.
func In(home *store.Home) *Box { return &Box{files: store.Dir(home.Dir())} }

// A Record is one reading of a request's directory. Do not change it.
type Record struct {
	request.Dossier
	// Digest is the request's hash, which people know as its id.
	Digest digest.Digest
	// Ending is empty until the member has closed the request, at Ended. A
	// Completion that comes later makes it Signed.
	Ending request.Outcome
	Ended  time.Time

	dir   string
	names []string
}

// Standing says how the request stands in the epoch of m, closed or not.
func (r *Record) Standing(m *group.Manifest, now time.Time) request.Outcome {
	return cmp.Or(r.Ending, r.Outcome(m, now))
}

// Get returns a request, open or ended, or else ErrUnknown.
func (b *Box) Get(id digest.Digest) (*Record, error) {
	b.mu.Lock()
	last := b.open[id]
	b.mu.Unlock()
	r, err := b.read(openDir, id, last)
	if errors.Is(err, fs.ErrNotExist) {
		r, err = b.read(endedDir, id, nil)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.Refused(ErrUnknown)
	}
	return r, err
}

// read returns last if the directory has no new file.
func (b *Box) read(parent string, id digest.Digest, last *Record) (*Record, error) {
	dir := path.Join(parent, id.String())
	names, err := b.files.List(dir)
	switch names = slices.DeleteFunc(names, atomicfile.IsTemp); {
	case err != nil:
		return nil, err
	case !slices.Contains(names, filingFile):
		return nil, fs.ErrNotExist
	case last != nil && slices.Equal(last.names, names):
		return last, nil
	}
	r := &Record{Statements: map[string]*request.Statement{}, Digest: id, dir: dir, names: names}
	for _, name := range names {
		if name == messageFile {
			continue
		}
		data, err := b.files.Read(path.Join(dir, name), maxFile)
		if err == nil {
			err = r.take(name, data)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", b.files.Path(path.Join(dir, name)), err)
		}
	}
	if r.Ending != "" && r.Find(request.Completion, 0) != nil {
		r.Ending = request.Signed
	}
	return r, nil
}

func (r *Record) take(name string, data []byte) (err error) {
	switch name {
	case filingFile:
		if r.Filing, err = request.ParseFiling(data); err == nil && r.Hash() != r.Digest {
			return errors.New("it holds another request than its directory names")
		}
		return err
	case endingFile:
		in := wire.NewReader(data)
		in.Header(endingFormat, 1)
		r.Ending, r.Ended = request.Outcome(in.String(16)), time.UnixMilli(int64(in.Uint64()))
		return in.Finish()
	}
	s, err := request.ParseStatement(data)
	if err == nil {
		r.Statements[s.Slot()] = s
	}
	return err
}

// Open returns the requests that have not been closed, oldest first. With an
// error, it still returns those that it could read.
func (b *Box) Open() ([]*Record, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	records, err := b.list(openDir, b.open)
	b.open = map[digest.Digest]*Record{}
	for _, r := range records {
		b.open[r.Digest] = r
	}
	return records, err
}

// Ended is Open for the requests that have been closed, and not yet forgotten.
func (b *Box) Ended() ([]*Record, error) { return b.list(endedDir, nil) }

func (b *Box) list(parent string, last map[digest.Digest]*Record) (records []*Record, err error) {
	names, err := b.files.List(parent)
	for _, name := range names {
		var id digest.Digest
		if id.UnmarshalText([]byte(name)) != nil {
			continue
		}
		if r, unreadable := b.read(parent, id, last[id]); unreadable == nil {
			records = append(records, r)
		} else if !errors.Is(unreadable, fs.ErrNotExist) { // or it has just moved on
			err = errors.Join(err, unreadable)
		}
	}
	slices.SortStableFunc(records, func(x, y *Record) int { return x.Created.Compare(y.Created) })
	return records, err
}

// File keeps a request with the message that fill writes, and with the statement
// that fill returns, if any. It keeps nothing if fill fails, and reports false if
// the request is here already.
func (b *Box) File(f *request.Filing, fill func(message io.Writer) (*request.Statement, error)) (isNew bool, err error) {
	dir := path.Join(arrivingDir, rand.Text())
	defer func() { err = errors.Join(err, os.RemoveAll(b.files.Path(dir))) }()
	if err := errors.Join(atomicfile.MkdirAll(b.files.Path(dir)), atomicfile.MkdirAll(b.files.Path(openDir))); err != nil {
		return false, err
	}
	var own *request.Statement
	var refusal error
	err = atomicfile.WriteFunc(b.files.Path(path.Join(dir, messageFile)), 0o600, func(w io.Writer) error {
		own, refusal = fill(w)
		return refusal
	})
	if refusal != nil {
		return false, refusal
	}
	if err == nil && own != nil {
		err = b.files.Write(path.Join(dir, own.Slot()), own.Marshal())
	}
	if err == nil {
		err = b.files.Write(path.Join(dir, filingFile), f.Marshal())
	}
	if err != nil {
		return false, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	id := f.Hash().String()
	for _, parent := range []string{openDir, endedDir} {
		if _, err := os.Stat(b.files.Path(path.Join(parent, id))); err == nil {
			return false, nil
		}
	}
	return true, b.move(dir, openDir, id)
}

func (b *Box) move(dir, parent, name string) error {
	if err := os.Rename(b.files.Path(dir), b.files.Path(path.Join(parent, name))); err != nil {
		return err
	}
	return atomicfile.SyncDir(b.files.Path(parent))
}

// Add keeps a statement that the caller has verified. It fails with fs.ErrExist
// if the slot is filled.
func (b *Box) Add(r *Record, s *request.Statement) error {
	create := func(dir string) error {
		return atomicfile.Create(b.files.Path(path.Join(dir, s.Slot())), s.Marshal(), 0o600)
	}
	err := create(r.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return create(path.Join(endedDir, r.Digest.String()))
	}
	return err
}

// Message opens the message of an open request.
func (b *Box) Message(r *Record) (*request.Message, error) {
	return request.OpenFile(b.files.Path(path.Join(r.dir, messageFile)))
}

// Close records how an open request has ended, and removes its message. It fails
// with fs.ErrNotExist if another process has closed it.
func (b *Box) Close(r *Record, ending request.Outcome) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	note := new(wire.Writer).Header(endingFormat, 1).String(string(ending)).Uint64(uint64(time.Now().UnixMilli())).Finish()
	if err := atomicfile.Write(b.files.Path(path.Join(r.dir, endingFile)), note, 0o600); err != nil {
		return err
	}
	if err := errors.Join(os.RemoveAll(b.files.Path(path.Join(r.dir, messageFile))), atomicfile.MkdirAll(b.files.Path(endedDir))); err != nil {
		return err
	}
	return b.move(r.dir, endedDir, r.Digest.String())
}

// Forget removes a request that has been closed, all at once.
func (b *Box) Forget(r *Record) error {
	if err := errors.Join(atomicfile.MkdirAll(b.files.Path(arrivingDir)), b.move(r.dir, arrivingDir, r.Digest.String())); err != nil {
		return err
	}
	return os.RemoveAll(b.files.Path(path.Join(arrivingDir, r.Digest.String())))
}

// Tidy removes what a crash left of requests that were half filed or forgotten.
func (b *Box) Tidy() error { return os.RemoveAll(b.files.Path(arrivingDir)) }
