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

	"github.com/quorate/quorate/internal/base/boltfile"
	"github.com/quorate/quorate/internal/base/fault"
)

// RecordFile is the name of the record in a client's home.
const RecordFile = "ca.db"

// formatName carries the record's version.
const formatName = "quorate ca record v2"

const (
	// settings holds keyName and crlNumberName.
	settings boltfile.Table = "settings"
	// issued maps a Serial to the certificate's DER.
	issued boltfile.Table = "issued"
	// revoked maps a Serial to a Reason, and Unix seconds as 8 big-endian bytes.
	revoked boltfile.Table = "revoked"
	// unconfirmed maps a Serial to a TBSCertificate whose signature we lack.
	unconfirmed boltfile.Table = "unconfirmed"
	// filed maps the SHA-256 of what a request is for to Unix seconds as above,
	// after which it may be dropped, and those bytes.
	filed boltfile.Table = "filed"
)

var (
	keyName       = []byte("key") // the CA's public key
	crlNumberName = []byte("crl") // the last CRL number, as 8 big-endian bytes
)

// Refusals that come from the record.
var (
	ErrNoRecord    = errors.New("there is none; `quorate ca init` or `issue` begins one, `quorate ca recover` rebuilds a lost one, and --record names one kept elsewhere")
	ErrOtherRecord = errors.New("it belongs to another key")
	ErrNotIssued   = errors.New("no such certificate was issued")
)

// Record is the file in which the CA of Key keeps what it issued and revoked.
// Each operation is one transaction.
type Record struct {
	Path string
	Key  *mldsa.PublicKey
}

func storeAt(path string) boltfile.Store {
	return boltfile.Store{Path: path, Format: formatName, OldFormat: formatV1, Import: importV1}
}

// VerifyRecord reads all of the record at path, and reports any damage.
func VerifyRecord(path string) error {
	if err := storeAt(path).Verify(); err != nil {
		return fmt.Errorf("the CA's record %s: %w", path, err)
	}
	return nil
}

func (r *Record) use(write bool, fn func(*boltfile.Tx) error) error {
	run, opened := storeAt(r.Path).View, false
	if write {
		run = storeAt(r.Path).Update
	}
	err := run(func(tx *boltfile.Tx) error {
		opened = true
		if !bytes.Equal(tx.Get(settings, keyName), r.Key.Bytes()) {
			return ErrOtherRecord
		}
		return fn(tx)
	})
	if err == nil {
		return nil
	}
	if opened {
		return fmt.Errorf("the CA's record %s: %w", r.Path, err)
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = ErrNoRecord
	}
	return fault.Input(fmt.Errorf("cannot open the CA's record %s: %w", r.Path, err))
}

// create makes the record if there is none.
func (r *Record) create() error {
	return storeAt(r.Path).Create(func(tx *boltfile.Tx) error {
		tx.Put(settings, keyName, r.Key.Bytes())
		tx.Put(settings, crlNumberName, make([]byte, 8))
		return nil
	})
}

func (r *Record) add(c *x509.Certificate) error {
	serial, err := serialOf(c.SerialNumber)
	if err != nil {
		return err
	}
	return r.use(true, func(tx *boltfile.Tx) error {
		if old := tx.Get(issued, serial[:]); old != nil && !bytes.Contains(old, c.RawTBSCertificate) {
			return fmt.Errorf("another certificate has the serial %s", serial)
		}
		tx.Delete(unconfirmed, serial[:])
		tx.Put(issued, serial[:], c.Raw)
		return nil
	})
}

// Adopt returns the serial of c, which the CA's key must have signed. With
// unrecorded, it adds c to the record, as one issued before the key moved here.
func (r *Record) Adopt(c *x509.Certificate, unrecorded bool) (Serial, error) {
	if mldsa.Verify(r.Key, c.RawTBSCertificate, c.Signature, nil) != nil {
		return Serial{}, fmt.Errorf("%w: this group's key did not sign the certificate of %s", ErrNotIssued, FormatName(c.RawSubject))
	}
	if unrecorded {
		if err := r.create(); err != nil {
			return Serial{}, err
		}
		if err := r.add(c); err != nil {
			return Serial{}, err
		}
	}
	return serialOf(c.SerialNumber)
}

// Revoke makes all of the revocations or none, and returns how many were not revoked
// already; those keep their first date and reason. A serial that the record
// lacks is probably mistyped, and is refused unless unrecorded is set.
func (r *Record) Revoke(revocations []Revocation, unrecorded bool) (added int, err error) {
	if unrecorded {
		if err := r.create(); err != nil {
			return 0, err
		}
	}
	// Within a transaction, bbolt takes linear time only for keys in order.
	revocations = slices.SortedStableFunc(slices.Values(revocations), func(a, b Revocation) int { return bytes.Compare(a.Serial[:], b.Serial[:]) })
	err = r.use(true, func(tx *boltfile.Tx) error {
		for _, revocation := range revocations {
			s := revocation.Serial
			if tx.Get(revoked, s[:]) != nil {
				continue
			}
			if !unrecorded && tx.Get(issued, s[:]) == nil && tx.Get(unconfirmed, s[:]) == nil {
				return fmt.Errorf("%w: serial %s; check `quorate ca list`, or pass --unrecorded if it was issued elsewhere", ErrNotIssued, s)
			}
			tx.Put(revoked, s[:], binary.BigEndian.AppendUint64([]byte{byte(revocation.Reason)}, uint64(revocation.At.Unix())))
			added++
		}
		return nil
	})
	return added, err
}

// Differing returns what the record has for those revocations that it has with another reason.
func (r *Record) Differing(revocations []Revocation) (recorded []Revocation, err error) {
	err = r.use(false, func(tx *boltfile.Tx) error {
		for _, asked := range revocations {
			value := tx.Get(revoked, asked.Serial[:])
			if value == nil {
				continue
			}
			reason, at, err := parseRevocation(value)
			if err != nil {
				return err
			}
			if reason != asked.Reason {
				recorded = append(recorded, Revocation{asked.Serial, reason, at})
			}
		}
		return nil
	})
	return recorded, err
}

func parseRevocation(value []byte) (Reason, time.Time, error) {
	if len(value) != 9 {
		return 0, time.Time{}, boltfile.ErrDamaged
	}
	return Reason(value[0]), time.Unix(int64(binary.BigEndian.Uint64(value[1:])), 0).UTC(), nil
}

// nextCRL spends a CRL number, and returns it with the entries of that moment.
func (r *Record) nextCRL(minNumber uint64) (number uint64, entries []x509.RevocationListEntry, err error) {
	err = r.use(true, func(tx *boltfile.Tx) error {
		last := binary.BigEndian.Uint64(tx.Get(settings, crlNumberName))
		if last == math.MaxUint64 {
			return errors.New("its CRL numbers are used up")
		}
		number = max(last+1, minNumber)
		tx.Put(settings, crlNumberName, binary.BigEndian.AppendUint64(nil, number))
		return tx.ForEach(revoked, func(key, value []byte) error {
			reason, at, err := parseRevocation(value)
			entries = append(entries, x509.RevocationListEntry{SerialNumber: Serial(key).number(), RevocationTime: at, ReasonCode: int(reason)})
			return err
		})
	})
	return number, entries, err
}

// Certificate returns the DER of the certificate with the given serial.
func (r *Record) Certificate(serial Serial) (der []byte, err error) {
	err = r.use(false, func(tx *boltfile.Tx) error {
		if der = bytes.Clone(tx.Get(issued, serial[:])); tx.Get(unconfirmed, serial[:]) != nil {
			return fmt.Errorf("it lacks the signature of %s, which may never have been made; try `quorate ca finish` or `recover`, or revoke it", serial)
		} else if der == nil {
			return fmt.Errorf("%w: serial %s; check `quorate ca list`", ErrNotIssued, serial)
		}
		return nil
	})
	return der, err
}
