package ca

import (
	"bytes"
	"crypto/mldsa"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/quorate/quorate/internal/base/boltfile"
	"github.com/quorate/quorate/internal/base/fault"
)

// formatName is the record's top bucket, and carries its version. That bucket
// holds the CA's public key under "key", and its sequence is the last CRL number.
const formatName = "quorate ca record v1"

var (
	keyName = []byte("key")
	// issuedName maps a Serial to the certificate's DER.
	issuedName = []byte("issued")
	// revokedName maps a Serial to a Reason, and Unix seconds as 8 big-endian bytes.
	revokedName = []byte("revoked")
)

// Refusals that come from the record.
var (
	ErrNoRecord    = errors.New("there is none; `quorate ca init` or `issue` begins one, and --record names one kept elsewhere")
	ErrOtherRecord = errors.New("it belongs to another key")
	ErrNotIssued   = errors.New("no such certificate was issued")
)

// Record is the file in which the CA of Key keeps what it issued and revoked.
// Each operation is one transaction.
type Record struct {
	Path string
	Key  *mldsa.PublicKey
}

type buckets struct{ top, issued, revoked *bolt.Bucket }

func (r *Record) use(write bool, fn func(buckets) error) error {
	f, err := boltfile.Open(r.Path, !write)
	if errors.Is(err, fs.ErrNotExist) {
		err = ErrNoRecord
	}
	if err != nil {
		return fault.Input(fmt.Errorf("cannot open the CA's record %s: %w", r.Path, err))
	}
	run := f.View
	if write {
		run = f.Update
	}
	err = run(func(tx *bolt.Tx) error {
		top := tx.Bucket([]byte(formatName))
		if top == nil {
			return fault.Input(fmt.Errorf("it is not in the format %q; a newer quorate may have written it", formatName))
		}
		if !bytes.Equal(top.Get(keyName), r.Key.Bytes()) {
			return ErrOtherRecord
		}
		return fn(buckets{top, top.Bucket(issuedName), top.Bucket(revokedName)})
	})
	if err := errors.Join(err, f.Close()); err != nil {
		return fmt.Errorf("the CA's record %s: %w", r.Path, err)
	}
	return nil
}

// prepare creates the record if there is none, and shows that it can be written.
func (r *Record) prepare() error {
	err := boltfile.Create(r.Path, func(tx *bolt.Tx) error {
		top, err := tx.CreateBucket([]byte(formatName))
		if err != nil {
			return err
		}
		_, issuedErr := top.CreateBucket(issuedName)
		_, revokedErr := top.CreateBucket(revokedName)
		return errors.Join(issuedErr, revokedErr, top.Put(keyName, r.Key.Bytes()))
	})
	if err != nil {
		return err
	}
	return r.use(true, func(buckets) error { return nil })
}

func (r *Record) add(c *x509.Certificate) error {
	serial, err := serialOf(c.SerialNumber)
	if err != nil {
		return err
	}
	return r.use(true, func(b buckets) error {
		if old := b.issued.Get(serial[:]); old != nil && !bytes.Equal(old, c.Raw) {
			return fmt.Errorf("another certificate has the serial %s", serial)
		}
		return b.issued.Put(serial[:], c.Raw)
	})
}

// Adopt returns the serial of c, which the CA's key must have signed. With
// unrecorded, it adds c to the record, as one issued before the key moved here.
func (r *Record) Adopt(c *x509.Certificate, unrecorded bool) (Serial, error) {
	if mldsa.Verify(r.Key, c.RawTBSCertificate, c.Signature, nil) != nil {
		return Serial{}, fmt.Errorf("%w: this group's key did not sign the certificate of %s", ErrNotIssued, FormatName(c.RawSubject))
	}
	if unrecorded {
		if err := r.prepare(); err != nil {
			return Serial{}, err
		}
		if err := r.add(c); err != nil {
			return Serial{}, err
		}
	}
	return serialOf(c.SerialNumber)
}

// Revoke revokes all of serials or none, and returns how many were not revoked
// already; those keep their first date and reason. A serial that the record
// lacks is probably mistyped, and is refused unless unrecorded is set.
func (r *Record) Revoke(serials []Serial, reason Reason, unrecorded bool, now time.Time) (added int, err error) {
	if unrecorded {
		if err := r.prepare(); err != nil {
			return 0, err
		}
	}
	// Within a transaction, bbolt takes linear time only for keys in order.
	serials = slices.SortedFunc(slices.Values(serials), func(a, b Serial) int { return bytes.Compare(a[:], b[:]) })
	value := binary.BigEndian.AppendUint64([]byte{byte(reason)}, uint64(now.Unix()))
	err = r.use(true, func(b buckets) error {
		for _, s := range serials {
			if b.revoked.Get(s[:]) != nil {
				continue
			}
			if !unrecorded && b.issued.Get(s[:]) == nil {
				return fmt.Errorf("%w: serial %s; check `quorate ca list`, or pass --unrecorded if it was issued elsewhere", ErrNotIssued, s)
			}
			if err := b.revoked.Put(s[:], value); err != nil {
				return err
			}
			added++
		}
		return nil
	})
	return added, err
}

func parseRevocation(value []byte) (Reason, time.Time, error) {
	if len(value) != 9 {
		return 0, time.Time{}, boltfile.ErrDamaged
	}
	return Reason(value[0]), time.Unix(int64(binary.BigEndian.Uint64(value[1:])), 0).UTC(), nil
}

// nextCRL spends a CRL number, and returns it with the entries of that moment.
func (r *Record) nextCRL(minNumber uint64) (number uint64, entries []x509.RevocationListEntry, err error) {
	err = r.use(true, func(b buckets) error {
		if b.top.Sequence() == math.MaxUint64 {
			return errors.New("its CRL numbers are used up")
		}
		number = max(b.top.Sequence()+1, minNumber)
		if err := b.top.SetSequence(number); err != nil {
			return err
		}
		entries = make([]x509.RevocationListEntry, 0, b.revoked.Stats().KeyN)
		return b.revoked.ForEach(func(key, value []byte) error {
			reason, at, err := parseRevocation(value)
			entries = append(entries, x509.RevocationListEntry{SerialNumber: Serial(key).number(), RevocationTime: at, ReasonCode: int(reason)})
			return err
		})
	})
	return number, entries, err
}

// Certificate returns the DER of the certificate with the given serial.
func (r *Record) Certificate(serial Serial) (der []byte, err error) {
	err = r.use(false, func(b buckets) error {
		if der = bytes.Clone(b.issued.Get(serial[:])); der == nil {
			return fmt.Errorf("%w: serial %s; check `quorate ca list`", ErrNotIssued, serial)
		}
		return nil
	})
	return der, err
}
