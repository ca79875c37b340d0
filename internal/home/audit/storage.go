package audit

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	bolt "go.etcd.io/bbolt"

	"github.com/quorate/quorate/internal/base/boltfile"
)

// entriesBucket maps an entry's big-endian number to its hash and JSON body.
// Its name carries the format's version. Its sequence is a number that the
// entries have reached, or 0 in a file that only the first release has written.
var entriesBucket = []byte(formatName)

func entryKey(seq uint64) []byte { return binary.BigEndian.AppendUint64(nil, seq) }

func setUp(tx *bolt.Tx) error {
	_, err := tx.CreateBucket(entriesBucket)
	return err
}

// viewEntries runs fn on the bucket of entries of a file just opened, once the
// pages of the entries numbered from first to last have been checked.
func viewEntries(f *boltfile.File, first, last uint64, fn func(*bolt.Bucket) error) error {
	if err := f.Check(entryKey(first), entryKey(last)); err != nil {
		return err
	}
	return f.View(withEntries(fn))
}

// withEntries returns a transaction that runs fn on the bucket of entries.
func withEntries(fn func(*bolt.Bucket) error) func(*bolt.Tx) error {
	return func(tx *bolt.Tx) error {
		b := tx.Bucket(entriesBucket)
		if b == nil {
			return fmt.Errorf("%w %q; it is damaged, or a newer quorate wrote it", boltfile.ErrFormat, formatName)
		}
		return fn(b)
	}
}

// lastHead checks the end of the log, where the next entry goes, and returns its head.
func lastHead(f *boltfile.File, b *bolt.Bucket) (Head, error) {
	end := entryKey(1<<64 - 1)
	err := f.Check(end, end)
	if err == nil && b.Sequence() == 0 {
		err = f.CheckAll() // nothing else shows that the bucket's root is the whole tree
	}
	if err != nil {
		return Head{}, err
	}
	head, c := genesis(), b.Cursor()
	if key, value := c.Last(); key != nil {
		if key, before := c.Prev(); len(key) == 8 && len(before) >= sha256.Size {
			head = Head{Seq: binary.BigEndian.Uint64(key), Hash: [sha256.Size]byte(before)}
		}
		r, err := head.followStored(value)
		if err != nil {
			return Head{}, err
		}
		if head = r.Head; !bytes.Equal(key, entryKey(head.Seq)) {
			return Head{}, boltfile.ErrDamaged
		}
	}
	if head.Seq < b.Sequence() {
		return Head{}, fmt.Errorf("%w: it ends at entry %d, but once reached entry %d", ErrBroken, head.Seq, b.Sequence())
	}
	return head, nil
}

// followStored checks that a value of the bucket is the link after h.
func (h Head) followStored(value []byte) (Record, error) {
	split := min(len(value), sha256.Size)
	return h.follow(value[split:], value[:split])
}
