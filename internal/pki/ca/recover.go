package ca

import (
	"bytes"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/base/boltfile"
	"github.com/quorate/quorate/internal/pki/tbs"
)

const (
	// maxWitnessed bounds what one signer can make a recovery read.
	maxWitnessed = 4 << 30
	// maxSkipped is how many CRL numbers fewer than T signers can make a record skip.
	maxSkipped = 1 << 20
	batchSize  = 8 << 20
)

// A Recovery adds to a record what the signers keep. It takes nothing out.
//
// What bears the CA's signature is believed. Without it a certificate is listed
// as unconfirmed, and a revocation, which is for good, needs the word of
// Threshold signers, since fewer may be corrupt.
type Recovery struct {
	Record    *Record
	Threshold int

	proven    claims
	witnesses []*claims
	batch     []*x509.Certificate // those with no Signature are unconfirmed
	size      int
	found     Recovered
}

// claims is what some CRLs say.
type claims struct {
	number  uint64
	revoked map[Serial]Revocation
}

// Recovered counts what a Recovery added, and what it left.
type Recovered struct {
	Certificates int    `json:"certificates"`
	Unconfirmed  int    `json:"unconfirmed"`
	Revocations  int    `json:"revocations"`
	CRLNumber    uint64 `json:"crl_number"`
	// Doubtful are the revocations that too few signers vouch for.
	Doubtful []Serial `json:"doubtful,omitempty"`
	// Unusable counts the items that are forged, or that a record cannot hold.
	Unusable int `json:"unusable"`
}

// Witness returns the function that takes the items of one more signer.
func (r *Recovery) Witness() func(body, signature []byte) error {
	own, read := new(claims), int64(0)
	r.witnesses = append(r.witnesses, own)
	return func(body, signature []byte) error {
		if read += int64(len(body) + len(signature) + 1024); read > maxWitnessed {
			return errors.New("it sends more than 4 GiB")
		}
		if len(signature) > 0 && r.Record.verify(body, signature) != nil {
			r.found.Unusable++
		} else if crl, err := tbs.CRL(body); err == nil && len(signature) > 0 {
			r.found.Unusable += r.proven.add(crl)
		} else if err == nil {
			r.found.Unusable += own.add(crl)
		} else if c, err := x509.ParseCertificate(tbs.Join(body, signature)); err != nil {
			r.found.Unusable++
		} else if r.batch, r.size = append(r.batch, c), r.size+len(c.Raw); r.size > batchSize {
			return r.flush()
		}
		return nil
	}
}

// Published takes a CRL that the CA signed.
func (r *Recovery) Published(crl *x509.RevocationList) error {
	err := r.Record.verify(crl.RawTBSRevocationList, crl.Signature)
	if err == nil {
		r.found.Unusable += r.proven.add(crl)
	}
	return err
}

func (c *claims) add(crl *x509.RevocationList) (unusable int) {
	if crl.Number != nil && crl.Number.IsUint64() {
		c.number = max(c.number, crl.Number.Uint64())
	} else {
		unusable++
	}
	if c.revoked == nil {
		c.revoked = map[Serial]Revocation{}
	}
	for _, e := range crl.RevokedCertificateEntries {
		serial, err := serialOf(e.SerialNumber)
		reason := Reason(e.ReasonCode)
		if _, unknown := ParseReason(reason.String()); unknown != nil {
			reason = 0
		}
		if err != nil || e.ReasonCode == removeFromCRL {
			unusable++
		} else if old, ok := c.revoked[serial]; !ok || e.RevocationTime.Before(old.At) {
			c.revoked[serial] = Revocation{serial, reason, e.RevocationTime}
		}
	}
	return unusable
}

const removeFromCRL = 8

func (r *Recovery) flush() error {
	if err := r.Record.create(); err != nil {
		return err
	}
	slices.SortFunc(r.batch, func(a, b *x509.Certificate) int { return a.SerialNumber.Cmp(b.SerialNumber) })
	found := r.found
	err := r.Record.use(true, func(tx *boltfile.Tx) error {
		for _, c := range r.batch {
			switch serial, err := serialOf(c.SerialNumber); {
			case err != nil:
				found.Unusable++
			case tx.Get(issued, serial[:]) != nil:
			case len(c.Signature) > 0:
				tx.Put(issued, serial[:], c.Raw)
				tx.Delete(unconfirmed, serial[:])
				found.Certificates++
			case tx.Get(unconfirmed, serial[:]) == nil:
				tx.Put(unconfirmed, serial[:], c.RawTBSCertificate)
			}
		}
		return nil
	})
	if err == nil {
		r.found, r.batch, r.size = found, nil, 0
	}
	return err
}

// Finish writes the revocations and the CRL number. With trustAll, one signer's word is enough.
func (r *Recovery) Finish(trustAll bool) (found Recovered, err error) {
	if err := r.flush(); err != nil {
		return found, err
	}
	needed := r.Threshold
	if trustAll {
		needed = 1
	}
	said, numbers := map[Serial][]Revocation{}, make([]uint64, needed)
	for _, w := range r.witnesses {
		numbers = append(numbers, w.number)
		for serial, revocation := range w.revoked {
			said[serial] = append(said[serial], revocation)
		}
	}
	slices.Sort(numbers)
	found = r.found
	found.CRLNumber = max(r.proven.number, numbers[len(numbers)-needed])
	believed := slices.Collect(maps.Values(r.proven.revoked))
	for serial, versions := range said {
		if _, proven := r.proven.revoked[serial]; proven {
			continue
		} else if len(versions) < needed {
			found.Doubtful = append(found.Doubtful, serial)
			continue
		}
		believed = append(believed, mostSaid(versions))
	}
	if found.Revocations, err = r.Record.Revoke(believed, true); err != nil {
		return found, err
	}
	err = r.Record.use(true, func(tx *boltfile.Tx) error {
		vouched := max(found.CRLNumber, binary.BigEndian.Uint64(tx.Get(settings, crlNumberName)))
		found.CRLNumber = vouched
		for _, n := range numbers {
			if n > vouched && n-vouched <= maxSkipped {
				found.CRLNumber = n
			}
		}
		tx.Put(settings, crlNumberName, binary.BigEndian.AppendUint64(nil, found.CRLNumber))
		found.Doubtful = slices.DeleteFunc(found.Doubtful, func(s Serial) bool { return tx.Get(revoked, s[:]) != nil })
		return tx.ForEach(unconfirmed, func(_, _ []byte) error {
			found.Unconfirmed++
			return nil
		})
	})
	slices.SortFunc(found.Doubtful, func(a, b Serial) int { return bytes.Compare(a[:], b[:]) })
	return found, err
}

// mostSaid picks the date and reason that most signers give, and of those the
// earliest. A date in the future would revoke nothing yet, so it becomes now.
func mostSaid(versions []Revocation) Revocation {
	count := map[Revocation]int{}
	for _, v := range versions {
		count[v]++
	}
	best := slices.MinFunc(versions, func(a, b Revocation) int {
		if count[a] != count[b] {
			return count[b] - count[a]
		}
		return a.At.Compare(b.At)
	})
	if best.At.After(time.Now()) {
		best.At = time.Now()
	}
	return best
}
