package ca

import (
	"bytes"
	"crypto/mldsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/boltfile"
	"github.com/quorate/quorate/internal/pki/tbs"
)

// ErrNotFiled means that the record lacks what a request was for.
var ErrNotFiled = errors.New("it does not know what that request is for; use the record that filed it, or run `quorate ca recover`")

// intend notes a certificate before anyone is asked to sign it. It stays there,
// unconfirmed, if the signature never arrives: it may exist all the same.
func (r *Record) intend(d *Draft) error {
	serial, err := serialOf(d.SerialNumber)
	if err != nil {
		return err
	}
	if err := r.create(); err != nil {
		return err
	}
	return r.use(true, func(tx *boltfile.Tx) error {
		tx.Put(unconfirmed, serial[:], d.RawTBSCertificate)
		return nil
	})
}

// Abandon takes back a draft that the caller knows was never signed.
func (r *Record) Abandon(d *Draft) error {
	serial, err := serialOf(d.SerialNumber)
	if err != nil {
		return err
	}
	return r.use(true, func(tx *boltfile.Tx) error {
		tx.Delete(unconfirmed, serial[:])
		return nil
	})
}

// File keeps the part to be signed of a certificate, CRL or CSR until the given
// time, for Filed.
func (r *Record) File(body []byte, until time.Time) error {
	if err := r.create(); err != nil {
		return err
	}
	return r.use(true, func(tx *boltfile.Tx) error {
		var stale [][]byte
		err := tx.ForEach(filed, func(key, value []byte) error {
			if int64(binary.BigEndian.Uint64(value)) < time.Now().Unix() {
				stale = append(stale, bytes.Clone(key))
			}
			return nil
		})
		for _, key := range stale {
			tx.Delete(filed, key)
		}
		tx.Put(filed, new(sha256.Sum256(body))[:], append(binary.BigEndian.AppendUint64(nil, uint64(until.Unix())), body...))
		return err
	})
}

// Filed returns the part to be signed that has the given SHA-256.
func (r *Record) Filed(sum [sha256.Size]byte) (body []byte, err error) {
	err = r.use(false, func(tx *boltfile.Tx) error {
		if value := tx.Get(filed, sum[:]); value != nil {
			body = bytes.Clone(value[8:])
			return nil
		}
		// A command that waited for the certificate may have been killed.
		err := tx.ForEach(unconfirmed, func(_, value []byte) error {
			if sha256.Sum256(value) == sum {
				body = bytes.Clone(value)
			}
			return nil
		})
		if err == nil && body == nil {
			err = ErrNotFiled
		}
		return err
	})
	return body, err
}

func (r *Record) verify(body, signature []byte) error {
	if mldsa.Verify(r.Key, body, signature, nil) != nil {
		return errors.New("the signature is not valid under the CA's key")
	}
	return nil
}

// Complete gives a TBSCertificate its signature, and records the certificate.
func (r *Record) Complete(body, signature []byte) (*x509.Certificate, error) {
	if err := r.verify(body, signature); err != nil {
		return nil, err
	}
	c, err := x509.ParseCertificate(tbs.Join(body, signature))
	if err == nil {
		err = r.add(c)
	}
	if err != nil {
		return nil, fmt.Errorf("the certificate is withheld, since it could not be recorded: %w", err)
	}
	return c, nil
}

// CompleteCRL gives a filed TBSCertList its signature, and counts the revocations
// that the record has and the list lacks.
func (r *Record) CompleteCRL(body, signature []byte) (crl *CRL, lacks int, err error) {
	if err := r.verify(body, signature); err != nil {
		return nil, 0, err
	}
	list, err := tbs.CRL(body)
	if err != nil {
		return nil, 0, err
	}
	crl = &CRL{DER: tbs.Join(body, signature), Number: list.Number.Uint64(), Entries: len(list.RevokedCertificateEntries), NextUpdate: list.NextUpdate}
	err = r.use(false, func(tx *boltfile.Tx) error {
		return tx.ForEach(revoked, func(_, _ []byte) error {
			lacks++
			return nil
		})
	})
	return crl, lacks - crl.Entries, err
}
