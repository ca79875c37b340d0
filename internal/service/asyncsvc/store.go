package asyncsvc

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/receiptsvc"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// A requestStore keeps a server's requests through restarts. Every write is atomic and
// synced before it returns.
type requestStore interface {
	// putMessage stores what fill writes, unless fill fails.
	putMessage(id digest.Digest, fill func(io.Writer) error) error
	openMessage(id digest.Digest) (*request.Message, error)
	// putRequest is what makes a request exist.
	putRequest(r *request.Request, key *async.Key) error
	putPeerOffer(id digest.Digest, offer []byte) error
	putDecision(id digest.Digest, d *async.Decision) error
	decision(id, hash digest.Digest) ([]byte, error)
	putFailedSets(id digest.Digest, sets [][]int) error
	// erase overwrites and removes all of the above, the one-time key first. A
	// long message is only removed.
	erase(id digest.Digest) error

	putClosed(id digest.Digest, c *asyncpb.Closed) error
	// closed returns fs.ErrNotExist unless the request has ended.
	closed(id digest.Digest) (*asyncpb.Closed, error)
}

// The layout within a server's home. These are plain files, not a database, so
// that erasing one overwrites the only copy.
const (
	openDir        = "requests"  // a directory for each open request, with:
	requestFile    = "request"   // the signed request
	messageFile    = "message"   // the message, if it is kept
	peerOfferFile  = "offer"     // the other server's offer
	decisionPrefix = "decision-" // each decision as it was signed
	failedFile     = "failed"    // the sets that did not give the key
	closedDir      = "closed"    // a file for each request that has ended
	keyPrefix      = "one-time-" // in the home's sealed files

	storeVersion = 1
	failedFormat = "quorate-failed-sets"
)

// A diskStore is the store of a daemon.
type diskStore struct{ home *store.Home }

func openFile(id digest.Digest, name string) string { return path.Join(openDir, id.String(), name) }
func closedFile(id digest.Digest) string            { return path.Join(closedDir, id.String()) }
func keyName(id digest.Digest) string               { return keyPrefix + id.String() }

func (s diskStore) list(dir string) ([]string, error) { return store.Dir(s.home.Dir()).List(dir) }

func (s diskStore) putMessage(id digest.Digest, fill func(io.Writer) error) error {
	if err := atomicfile.MkdirAll(s.home.Path(openFile(id, ""))); err != nil {
		return err
	}
	return atomicfile.WriteFunc(s.home.Path(openFile(id, messageFile)), 0o600, fill)
}

func (s diskStore) openMessage(id digest.Digest) (*request.Message, error) {
	return request.OpenFile(s.home.Path(openFile(id, messageFile)))
}

func (s diskStore) putRequest(r *request.Request, key *async.Key) error {
	secret := key.Marshal()
	defer clear(secret)
	if err := s.home.Seal(keyName(r.Hash()), secret); err != nil {
		return err
	}
	return s.home.WriteFile(openFile(r.Hash(), requestFile), r.Marshal())
}

func (s diskStore) putPeerOffer(id digest.Digest, offer []byte) error {
	return s.home.WriteFile(openFile(id, peerOfferFile), offer)
}

func (s diskStore) putDecision(id digest.Digest, d *async.Decision) error {
	return s.home.WriteFile(openFile(id, decisionPrefix+d.Hash.String()), d.Bytes())
}

func (s diskStore) decision(id, hash digest.Digest) ([]byte, error) {
	return s.home.ReadFile(openFile(id, decisionPrefix+hash.String()))
}

func (s diskStore) putFailedSets(id digest.Digest, sets [][]int) error {
	return s.home.WriteFile(openFile(id, failedFile), marshalFailedSets(sets))
}

func marshalFailedSets(sets [][]int) []byte {
	w := new(wire.Writer).Header(failedFormat, storeVersion).Count(len(sets))
	for _, set := range sets {
		w.Bytes(asyncclient.ConvertSigners[byte](set))
	}
	return w.Finish()
}

func parseFailedSets(data []byte) ([][]int, error) {
	r := wire.NewReader(data)
	r.Header(failedFormat, storeVersion)
	sets := make([][]int, r.Count(async.MaxLoads))
	for i := range sets {
		sets[i] = asyncclient.ConvertSigners[int](r.Bytes(group.MaxSigners))
	}
	return sets, r.Finish()
}

func (s diskStore) erase(id digest.Digest) error {
	err := s.home.EraseSealed(keyName(id))
	// A message opens nothing, and a cancellation cannot wait while gigabytes are overwritten.
	message := s.home.Path(openFile(id, messageFile))
	if info, missing := os.Stat(message); missing == nil && info.Size() > async.MaxMessage {
		err = errors.Join(err, os.Remove(message))
	}
	return errors.Join(err, s.home.RemoveFile(openFile(id, "")))
}

func (s diskStore) putClosed(id digest.Digest, c *asyncpb.Closed) error {
	data, err := proto.Marshal(c)
	if err != nil {
		return err
	}
	return s.home.WriteFile(closedFile(id), data)
}

func (s diskStore) closed(id digest.Digest) (*asyncpb.Closed, error) {
	data, err := s.home.ReadFile(closedFile(id))
	if err != nil {
		return nil, err
	}
	c := new(asyncpb.Closed)
	if err := proto.Unmarshal(data, c); err != nil || c.GetFormatVersion() != storeVersion || c.GetStanding().GetEnding() == nil {
		return nil, fmt.Errorf("the record of request %s is damaged, or was written by a newer quorate", id.Short())
	}
	return c, nil
}

// openIDs lists the requests that were open when the server stopped. It erases
// what a crash left of any that was half filed or half closed.
func (s diskStore) openIDs() ([]digest.Digest, error) {
	dirs, err := s.list(openDir)
	if err != nil {
		return nil, err
	}
	keys, err := s.home.ListSealed(keyPrefix)
	if err != nil {
		return nil, err
	}
	var open []digest.Digest
	seen := map[digest.Digest]bool{}
	for _, name := range append(dirs, keys...) {
		var id digest.Digest
		if id.UnmarshalText([]byte(strings.TrimPrefix(name, keyPrefix))) != nil || seen[id] {
			continue
		}
		seen[id] = true
		if !s.lacks(openFile(id, requestFile)) && s.lacks(closedFile(id)) {
			open = append(open, id)
		} else if err := s.erase(id); err != nil {
			return nil, err
		}
	}
	return open, nil
}

func (s diskStore) lacks(name string) bool {
	_, err := os.Stat(s.home.Path(name))
	return errors.Is(err, fs.ErrNotExist)
}

func (s diskStore) request(id digest.Digest) (*request.Request, error) {
	data, err := s.home.ReadFile(openFile(id, requestFile))
	if err != nil {
		return nil, err
	}
	r, err := request.Parse(data)
	if err == nil && r.Hash() != id {
		return nil, errors.New("the stored request is damaged")
	}
	return r, err
}

// stored is what is in the store for an open request, besides the request.
type stored struct {
	key        *async.Key
	hasMessage bool
	peerOffer  []byte
	decisions  [][]byte
	failedSets [][]int
}

func (s diskStore) load(id digest.Digest) (*stored, error) {
	names, err := s.list(openFile(id, ""))
	if err != nil {
		return nil, err
	}
	st := new(stored)
	for _, name := range names {
		var data []byte
		switch {
		case name == messageFile:
			st.hasMessage = true
		case name == peerOfferFile:
			st.peerOffer, err = s.home.ReadFile(openFile(id, name))
		case name == failedFile:
			if data, err = s.home.ReadFile(openFile(id, name)); err == nil {
				st.failedSets, err = parseFailedSets(data)
			}
		case strings.HasPrefix(name, decisionPrefix) && !atomicfile.IsTemp(name):
			data, err = s.home.ReadFile(openFile(id, name))
			st.decisions = append(st.decisions, data)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	secret, err := s.home.Unseal(keyName(id))
	if err != nil {
		return nil, err
	}
	defer clear(secret)
	st.key, err = async.ParseKey(secret)
	return st, err
}

// sweep removes the records of requests whose deadline is filed.KeepEnded past. Until
// its deadline, a record is what stops a request from being filed again.
func (s diskStore) sweep(now time.Time) error {
	names, err := s.list(closedDir)
	for _, name := range names {
		file := s.home.Path(path.Join(closedDir, name))
		if info, err := os.Stat(file); err != nil || now.Sub(info.ModTime()) < filed.KeepEnded {
			continue
		}
		var id digest.Digest
		_ = id.UnmarshalText([]byte(name)) // Another name is that of an unfinished write.
		c, _ := s.closed(id)
		if r, unreadable := request.Parse(c.GetRequest()); unreadable != nil || now.Sub(r.Deadline) >= filed.KeepEnded {
			err = errors.Join(err, os.Remove(file))
		}
	}
	// An ending is written before the open request is erased, so look in this order.
	return errors.Join(err, receiptsvc.Sweep(s.home, func(id digest.Digest) bool {
		return !s.lacks(openFile(id, requestFile)) || !s.lacks(closedFile(id))
	}))
}

// noStore is the store of a server that lives for one command. Nothing outlasts
// that command, and several may share the homes at once.
type noStore struct{}

var errNoStore = errors.New("a server that runs for one command keeps no messages")

func (noStore) putMessage(digest.Digest, func(io.Writer) error) error { return errNoStore }
func (noStore) openMessage(digest.Digest) (*request.Message, error)   { return nil, errNoStore }
func (noStore) putRequest(*request.Request, *async.Key) error         { return nil }
func (noStore) putPeerOffer(digest.Digest, []byte) error              { return nil }
func (noStore) putDecision(digest.Digest, *async.Decision) error      { return nil }
func (noStore) decision(_, _ digest.Digest) ([]byte, error)           { return nil, fs.ErrNotExist }
func (noStore) putFailedSets(digest.Digest, [][]int) error            { return nil }
func (noStore) erase(digest.Digest) error                             { return nil }
func (noStore) putClosed(digest.Digest, *asyncpb.Closed) error        { return nil }
func (noStore) closed(digest.Digest) (*asyncpb.Closed, error)         { return nil, fs.ErrNotExist }
