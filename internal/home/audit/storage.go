package audit

import (
	"encoding/binary"
	"fmt"

	bolt "go.etcd.io/bbolt"
)

// entriesBucket maps an entry's big-endian number to its hash and JSON body.
// Its name carries the format's version.
var entriesBucket = []byte(formatName)

func entryKey(seq uint64) []byte { return binary.BigEndian.AppendUint64(nil, seq) }

func setUp(tx *bolt.Tx) error {
	_, err := tx.CreateBucket(entriesBucket)
	return err
}

// withEntries returns a transaction that runs fn on the bucket of entries.
func withEntries(fn func(*bolt.Bucket) error) func(*bolt.Tx) error {
	return func(tx *bolt.Tx) error {
		b := tx.Bucket(entriesBucket)
		if b == nil {
			return fmt.Errorf("the file is not in the format %q; a newer quorate may have written it", formatName)
		}
		return fn(b)
	}
}
