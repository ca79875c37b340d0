package ca

import (
	"cmp"
	"crypto/x509"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/base/boltfile"
	"github.com/quorate/quorate/internal/pki/tbs"
)

// Entry describes a certificate. One that was issued elsewhere and revoked here
// has only its serial and its revocation.
type Entry struct {
	Serial    Serial    `json:"serial"`
	Status    string    `json:"status"` // valid, expired, revoked, or unconfirmed if the record lacks its signature
	Kind      Kind      `json:"type,omitempty"`
	Subject   string    `json:"subject,omitempty"`
	Names     []string  `json:"names,omitempty"`
	NotBefore time.Time `json:"not_before,omitzero"`
	NotAfter  time.Time `json:"not_after,omitzero"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
	Reason    string    `json:"reason,omitempty"`
}

// Describe returns the entry of a certificate that is not revoked.
func Describe(c *x509.Certificate, now time.Time) Entry {
	e := Entry{Status: "valid", Kind: kindOf(c), Subject: FormatName(c.RawSubject), Names: Names(c), NotBefore: c.NotBefore, NotAfter: c.NotAfter}
	e.Serial, _ = serialOf(c.SerialNumber) // the record takes no certificate with a bad one
	if now.After(c.NotAfter) {
		e.Status = "expired"
	}
	return e
}

// List returns the record's entries, oldest first.
func (r *Record) List(now time.Time) ([]Entry, error) {
	entries := []Entry{}
	err := r.use(false, func(tx *boltfile.Tx) error {
		index := make(map[Serial]int)
		add := func(key, der []byte) error {
			c, err := x509.ParseCertificate(der)
			if err != nil {
				return boltfile.ErrDamaged
			}
			e := Describe(c, now)
			if len(c.Signature) == 0 {
				e.Status = "unconfirmed"
			}
			index[Serial(key)], entries = len(entries), append(entries, e)
			return nil
		}
		err := cmp.Or(tx.ForEach(issued, add), tx.ForEach(unconfirmed, func(key, body []byte) error { return add(key, tbs.Join(body, nil)) }))
		if err != nil {
			return err
		}
		return tx.ForEach(revoked, func(key, value []byte) error {
			i, ok := index[Serial(key)]
			if !ok {
				i, entries = len(entries), append(entries, Entry{Serial: Serial(key)})
			}
			reason, at, err := parseRevocation(value)
			entries[i].Status, entries[i].Reason, entries[i].RevokedAt = "revoked", reason.String(), at
			return err
		})
	})
	slices.SortStableFunc(entries, func(a, b Entry) int { return a.NotBefore.Compare(b.NotBefore) })
	return entries, err
}
