package boltfile

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	bolt "go.etcd.io/bbolt"
)

// A Store's file has one bucket, named for its format:
//
//	0x00              nothing: the first row
//	0x00 ‖ table      the XOR of the checksums of the table's rows
//	table ‖ 0x00 ‖ k  the value of k
//	0xff              nothing: the last row
//
// Each value begins with a checksum of its key and the rest of it.
const sumSize = 16

type checksum [sumSize]byte

var firstKey, lastKey = []byte{0x00}, []byte{0xff}

func sumOf(key, value []byte) checksum {
	h := sha256.New()
	h.Write(binary.BigEndian.AppendUint32(nil, uint32(len(key))))
	h.Write(key)
	h.Write(value)
	return checksum(h.Sum(nil))
}

func (c *checksum) toggle(row []byte) { subtle.XORBytes(c[:], c[:], row[:sumSize]) }

// Table names a sorted map from bytes to bytes, in ASCII letters. A table that
// was never written is empty.
type Table string

func (t Table) key(k []byte) []byte { return append([]byte(t+"\x00"), k...) }
func (t Table) totalKey() []byte    { return []byte("\x00" + t) }

// Store is a file of tables in which every answer, "there is none" included, is
// either what was written or ErrDamaged. An operation on one key takes
// logarithmic time. The checksums have no key: they stop accidents, not a forger.
type Store struct {
	Path   string
	Format string // names the file's kind and version

	// Import fills the tables from a file that has the bucket OldFormat instead.
	// The first Update replaces that bucket, and until then View reads a copy.
	OldFormat string
	Import    func(old *bolt.Bucket, tx *Tx) error
}

// Create makes the file with what fill writes, unless it exists.
func (s Store) Create(fill func(*Tx) error) error {
	return Create(s.Path, func(raw *bolt.Tx) error { return s.begin(raw, fill) })
}

func (s Store) begin(raw *bolt.Tx, fill func(*Tx) error) error {
	b, err := raw.CreateBucket([]byte(s.Format))
	if err != nil {
		return err
	}
	tx := &Tx{bucket: b}
	tx.put(firstKey, nil)
	tx.put(lastKey, nil)
	return tx.run(fill)
}

// View runs fn on the file, and changes nothing.
func (s Store) View(fn func(*Tx) error) error { return s.use(true, fn) }

// Update runs fn, and returns once all that it wrote is on disk. After an error
// from fn, or damage that fn met, nothing is written.
func (s Store) Update(fn func(*Tx) error) error { return s.use(false, fn) }

func (s Store) use(readOnly bool, fn func(*Tx) error) error {
	f, err := Open(s.Path, readOnly)
	if err != nil {
		return err
	}
	run := f.Update
	if readOnly {
		run = f.View
	}
	return errors.Join(run(func(raw *bolt.Tx) error {
		if err := f.Check(firstKey, firstKey); err != nil {
			return err
		}
		b := raw.Bucket([]byte(s.Format))
		if b == nil {
			return s.migrate(f, raw, fn)
		}
		tx := &Tx{file: f, bucket: b}
		if tx.row(firstKey) == nil || tx.row(lastKey) == nil {
			tx.fail(ErrDamaged) // the bucket's root is only a part of its tree
		}
		return tx.run(fn)
	}), f.Close())
}

func (s Store) migrate(f *File, raw *bolt.Tx, fn func(*Tx) error) error {
	if err := f.CheckAll(); err != nil {
		return err
	}
	old := raw.Bucket([]byte(s.OldFormat))
	if old == nil {
		return fmt.Errorf("%w %q; it is damaged, or a newer quorate wrote it", ErrFormat, s.Format)
	}
	fill := func(tx *Tx) error {
		if err := s.Import(old, tx); err != nil {
			return err
		}
		return fn(tx)
	}
	if !raw.Writable() {
		_, err := build(os.TempDir(), func(scratch *bolt.Tx) error { return s.begin(scratch, fill) })
		return err
	}
	if err := s.begin(raw, fill); err != nil {
		return err
	}
	return raw.DeleteBucket([]byte(s.OldFormat))
}

// Tx is a transaction on a Store. After a failure its methods do nothing, and
// View or Update returns that failure whatever its function returns. So act on
// what was read only once they have returned. Slices last until then.
type Tx struct {
	file   *File // nil if the bucket is new, and so has no pages
	bucket *bolt.Bucket
	err    error
}

func (tx *Tx) run(fn func(*Tx) error) error {
	if tx.err == nil {
		if err := fn(tx); tx.err == nil {
			return err
		}
	}
	return tx.err
}

func (tx *Tx) fail(err error) {
	if tx.err == nil {
		tx.err = err
	}
}

// reach reports whether the pages of the keys from lo to hi are sound.
func (tx *Tx) reach(lo, hi []byte) bool {
	if tx.err == nil && tx.file != nil {
		tx.err = tx.file.Check(lo, hi)
	}
	return tx.err == nil
}

func (tx *Tx) sound(key, row []byte) bool {
	if len(row) < sumSize || checksum(row) != sumOf(key, row[sumSize:]) {
		tx.fail(ErrDamaged)
	}
	return tx.err == nil
}

// row returns the checksum and value under key, or nil.
func (tx *Tx) row(key []byte) []byte {
	if !tx.reach(key, key) {
		return nil
	}
	c := tx.bucket.Cursor()
	found, row := c.Seek(key)
	if !tx.sound(found, row) {
		return nil
	}
	if bytes.Equal(found, key) {
		return row
	}
	// The keys are in order, so had this one changed, it would be a neighbour.
	// A cursor stops at a leaf that this transaction has emptied.
	if found, row = c.Prev(); found != nil {
		tx.sound(found, row)
	}
	return nil
}

func (tx *Tx) put(key, value []byte) []byte {
	sum := sumOf(key, value)
	row := append(sum[:], value...)
	if tx.err == nil {
		tx.err = tx.bucket.Put(key, row)
	}
	return row
}

func (tx *Tx) total(t Table) (total checksum) {
	if row := tx.row(t.totalKey()); row != nil {
		copy(total[:], row[sumSize:])
	}
	return total
}

// Get returns the value of key, or nil if it has none.
func (tx *Tx) Get(t Table, key []byte) []byte {
	if row := tx.row(t.key(key)); row != nil {
		return row[sumSize:]
	}
	return nil
}

// Put sets the value of key. Many in one transaction take linear time only if
// their keys are in order.
func (tx *Tx) Put(t Table, key, value []byte) {
	key = t.key(key)
	total := tx.total(t)
	if old := tx.row(key); old != nil {
		total.toggle(old)
	}
	total.toggle(tx.put(key, value))
	tx.put(t.totalKey(), total[:])
}

// Delete removes key, if it is there.
func (tx *Tx) Delete(t Table, key []byte) {
	key = t.key(key)
	total := tx.total(t)
	if old := tx.row(key); old != nil {
		total.toggle(old)
		tx.fail(tx.bucket.Delete(key))
		tx.put(t.totalKey(), total[:])
	}
}

// ForEach calls fn for each row in the order of the keys, and then checks that
// it has seen them all. fn must not write.
func (tx *Tx) ForEach(t Table, fn func(key, value []byte) error) error {
	prefix, total := t.key(nil), tx.total(t)
	if !tx.reach(prefix, []byte(t+"\x01")) {
		return tx.err
	}
	c := tx.bucket.Cursor()
	for key, row := c.Seek(prefix); bytes.HasPrefix(key, prefix) && tx.sound(key, row); key, row = c.Next() {
		total.toggle(row)
		if err := fn(key[len(prefix):], row[sumSize:]); err != nil {
			return err
		}
	}
	if total != (checksum{}) {
		tx.fail(ErrDamaged)
	}
	return tx.err
}

// Verify checks every page, row and table of the file.
func (s Store) Verify() error {
	return s.View(func(tx *Tx) error {
		if tx.file != nil {
			if err := tx.file.CheckAll(); err != nil {
				return err
			}
		}
		var total checksum
		c := tx.bucket.Cursor()
		for key, row := c.First(); key != nil && tx.sound(key, row); key, row = c.Next() {
			switch {
			case len(key) == 1:
			case key[0] == 0:
				total.toggle(row[sumSize:])
			default:
				total.toggle(row)
			}
		}
		if total != (checksum{}) {
			return ErrDamaged
		}
		return nil
	})
}
