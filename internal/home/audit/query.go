package audit

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/quorate/quorate/internal/base/digest"
)

const (
	// querySpan is how many entries a query reads while writes wait.
	querySpan = 1024
	// maxSearch is how many entries back Admission looks.
	maxSearch = 1 << 20
)

// ErrNotAdmitted reports a request of which the log has no admission.
var ErrNotAdmitted = errors.New("its audit log does not show that it admitted the request")

// inTurn has the writer goroutine run query between two commits, with the file
// taken and not yet written to.
func (l *Log) inTurn(ctx context.Context, query func() error) error {
	result := make(chan error, 1)
	job := func() {
		if l.flush(); l.queried != l.commits {
			l.queried = l.commits
			_ = l.release() // every commit is synced already
		}
		err := l.acquire()
		if err == nil {
			err = query()
		}
		if err != nil {
			_ = l.release() // the next write checks the file for itself
			err = fmt.Errorf("cannot read the audit log: %w", err)
		}
		result <- err
	}
	select {
	case l.queries <- job:
		return <-result
	case <-l.stopped:
		return errClosed
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Size returns the number of entries, all of which are on disk.
func (l *Log) Size(ctx context.Context) (size uint64, err error) {
	err = l.inTurn(ctx, func() error { size = l.head.Seq; return nil })
	return size, err
}

// each passes the stored values of the entries first to last to see, which may not keep them.
func (l *Log) each(ctx context.Context, first, last uint64, see func(value []byte)) error {
	return l.inTurn(ctx, func() error {
		return viewEntries(l.file, first, last, func(b *bolt.Bucket) error {
			c := b.Cursor()
			key, value := c.Seek(entryKey(first))
			for seq := first; bytes.Equal(key, entryKey(seq)) && len(value) >= hashSize; seq++ {
				if see(value); seq == last {
					return nil
				}
				key, value = c.Next()
			}
			return ErrBroken
		})
	})
}

// Admission returns the latest entry that allows the signing of the request with
// this hash. It does not look far before since.
func (l *Log) Admission(ctx context.Context, id digest.Digest, since time.Time) (*Entry, error) {
	size, err := l.Size(ctx)
	mark := []byte(`"id":"` + id.String() + `"`)
	for last := size; err == nil && last > 0 && size-last < maxSearch; last -= min(last, querySpan) {
		var oldest, found *Entry
		err = l.each(ctx, last-min(last, querySpan)+1, last, func(value []byte) {
			if oldest != nil && !bytes.Contains(value, mark) {
				return
			}
			e := new(Entry)
			if json.Unmarshal(value[hashSize:], e) != nil {
				return
			}
			if oldest == nil {
				oldest = e
			}
			if e.ID == id.String() && e.Event == Allowed && e.Operation == signing {
				found = e
			}
		})
		if found != nil {
			return found, nil
		}
		if oldest != nil && oldest.Time.Before(since) {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	return nil, ErrNotAdmitted
}
