package ca

import (
	"crypto/mldsa"
	"crypto/x509"
	"encoding/binary"
	"fmt"

	bolt "go.etcd.io/bbolt"

	"github.com/quorate/quorate/internal/base/boltfile"
)

// formatV1 is the top bucket of a record without checksums. It holds the CA's
// public key and a bucket for each table, and its sequence is the last CRL number.
const formatV1 = "quorate ca record v1"

// importV1 copies a record of version 1, and checks what can be checked.
func importV1(top *bolt.Bucket, tx *boltfile.Tx) error {
	oldIssued, oldRevoked := top.Bucket([]byte(issued)), top.Bucket([]byte(revoked))
	var key *mldsa.PublicKey
	for _, params := range []mldsa.Parameters{mldsa.MLDSA44(), mldsa.MLDSA65(), mldsa.MLDSA87()} {
		if k, err := mldsa.NewPublicKey(params, top.Get(keyName)); err == nil {
			key = k
		}
	}
	if key == nil || oldIssued == nil || oldRevoked == nil {
		return boltfile.ErrDamaged
	}
	tx.Put(settings, keyName, key.Bytes())
	tx.Put(settings, crlNumberName, binary.BigEndian.AppendUint64(nil, top.Sequence()))
	err := oldIssued.ForEach(func(serial, der []byte) error {
		c, err := x509.ParseCertificate(der)
		if err != nil || mldsa.Verify(key, c.RawTBSCertificate, c.Signature, nil) != nil {
			return boltfile.ErrDamaged
		}
		if s, err := serialOf(c.SerialNumber); err != nil || string(s[:]) != string(serial) {
			return boltfile.ErrDamaged
		}
		tx.Put(issued, serial, der)
		return nil
	})
	if err != nil {
		return err
	}
	return oldRevoked.ForEach(func(serial, value []byte) error {
		if len(serial) != len(Serial{}) || len(value) != 9 {
			return boltfile.ErrDamaged
		}
		if near, ok := flippedFrom(Serial(serial), oldIssued); ok && oldRevoked.Get(near[:]) == nil {
			return fmt.Errorf("%w: it revokes %s, which is one bit from the issued %s; or revoke that too, with the release that wrote the record",
				boltfile.ErrDamaged, Serial(serial), near)
		}
		tx.Put(revoked, serial, value)
		return nil
	})
}

// flippedFrom finds an issued serial that is one bit from s, where s itself was
// not issued. Short serials may be counters, and so be neighbours by right.
func flippedFrom(s Serial, oldIssued *bolt.Bucket) (Serial, bool) {
	if oldIssued.Get(s[:]) != nil || s.number().BitLen() <= 128 {
		return s, false
	}
	for bit := range 8 * len(s) {
		near := s
		if near[bit/8] ^= 1 << (bit % 8); oldIssued.Get(near[:]) != nil {
			return near, true
		}
	}
	return s, false
}
