package ca

import (
	"bytes"
	"crypto/mldsa"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/quorate/quorate/internal/base/boltfile"
	"github.com/quorate/quorate/internal/base/boltfile/boltfiletest"
)

func TestDamageToTheRecordIsReportedOrHarmless(t *testing.T) {
	root, now := newRoot(t, mldsa.MLDSA44()), time.Now()
	serial, err := root.Record.Adopt(root.issue(t, newCSR(t, named("host.example"), nil), Server), false)
	must(t, err)
	_, err = root.Record.Revoke(revocations(1, serial), false)
	must(t, err)
	// The second list is read after the first has written.
	crl := func(r *Record) (string, error) {
		number, entries, err := r.nextCRL(0)
		return fmt.Sprint(number, entries), err
	}
	readers := []func(*Record) (string, error){
		func(r *Record) (string, error) { der, err := r.Certificate(serial); return string(der), err },
		crl,
		func(r *Record) (string, error) { entries, err := r.List(now); return fmt.Sprint(entries), err },
	}
	image, err := os.ReadFile(root.Record.Path)
	must(t, err)
	var want []string
	for _, read := range readers {
		answer, err := read(root.Record)
		must(t, err)
		want = append(want, answer)
	}
	must(t, os.WriteFile(root.Record.Path, image, 0o600))
	for damage, path := range boltfiletest.Damaged(t, root.Record.Path) {
		intact := VerifyRecord(path) == nil
		for i, read := range readers {
			got, err := read(&Record{Path: path, Key: root.Record.Key})
			reported := errors.Is(err, boltfile.ErrDamaged) || errors.Is(err, boltfile.ErrFormat)
			if err == nil && got != want[i] || err != nil && (intact || !reported) {
				t.Fatalf("%s: reader %d got %.200q and %v; VerifyRecord passed: %t", damage, i, got, err, intact)
			}
		}
	}
}

// version1 returns a copy of the fixture after change.
func version1(t *testing.T, change func(top *bolt.Bucket) error) *Record {
	key, err := mldsa.NewPrivateKey(mldsa.MLDSA44(), make([]byte, mldsa.PrivateKeySize))
	must(t, err)
	r := &Record{Path: filepath.Join(t.TempDir(), RecordFile), Key: key.PublicKey()}
	image, err := os.ReadFile("testdata/v1.db")
	must(t, err)
	must(t, os.WriteFile(r.Path, image, 0o600))
	db, err := bolt.Open(r.Path, 0o600, nil)
	must(t, err)
	must(t, db.Update(func(tx *bolt.Tx) error { return change(tx.Bucket([]byte(formatV1))) }))
	must(t, db.Close())
	return r
}

func TestVersion1MigratesAtItsFirstWrite(t *testing.T) {
	r, now := version1(t, func(top *bolt.Bucket) error { return top.SetSequence(41) }), time.Now()
	image, err := os.ReadFile(r.Path)
	must(t, err)
	before, err := r.List(now)
	must(t, errors.Join(err, VerifyRecord(r.Path)))
	if after, _ := os.ReadFile(r.Path); !bytes.Equal(image, after) {
		t.Error("reading changed the file")
	}
	for want := uint64(42); want < 44; want++ {
		if number, entries, err := r.nextCRL(0); err != nil || number != want || len(entries) != 1 {
			t.Fatalf("CRL %d has %d entries, and %v", number, len(entries), err)
		}
	}
	for _, path := range []string{r.Path, "testdata/v2.db"} {
		after, err := (&Record{Path: path, Key: r.Key}).List(now)
		if err := errors.Join(err, VerifyRecord(path)); err != nil || fmt.Sprint(before) != fmt.Sprint(after) {
			t.Errorf("%s: got %v and %v, want %v", path, after, err, before)
		}
	}
}

func TestDamageToVersion1IsNotMigrated(t *testing.T) {
	for name, change := range map[string]func(top *bolt.Bucket, serial, der []byte) error{
		"certificate": func(top *bolt.Bucket, serial, der []byte) error {
			der[len(der)-500] ^= 1
			return top.Bucket([]byte(issued)).Put(serial, der)
		},
		"revoked serial": func(top *bolt.Bucket, serial, _ []byte) error {
			serial[9] ^= 4
			return top.Bucket([]byte(revoked)).Put(serial, make([]byte, 9))
		},
	} {
		r := version1(t, func(top *bolt.Bucket) error {
			serial, der := top.Bucket([]byte(issued)).Cursor().First()
			return change(top, bytes.Clone(serial), bytes.Clone(der))
		})
		if _, _, err := r.nextCRL(0); !errors.Is(err, boltfile.ErrDamaged) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// BenchmarkRecordAnIssue is the record's part in issuing one certificate.
func BenchmarkRecordAnIssue(b *testing.B) {
	for _, n := range []int{100, 100_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			root := newRoot(b, mldsa.MLDSA65())
			for from := 0; from < n; from += 5000 {
				must(b, root.Record.use(true, func(tx *boltfile.Tx) error {
					for i := from; i < min(from+5000, n); i++ {
						serial := Serial{byte(i >> 10), byte(i >> 2), byte(i << 6)}
						tx.Put(issued, serial[:], root.cert.Raw)
					}
					return nil
				}))
			}
			b.ReportAllocs()
			for c := *root.cert; b.Loop(); {
				c.SerialNumber, _ = rand.Int(rand.Reader, Serial{0x61}.number())
				must(b, errors.Join(root.Record.intend(&Draft{Certificate: &c}), root.Record.add(&c)))
			}
		})
	}
}
