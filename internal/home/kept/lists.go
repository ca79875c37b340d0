package kept

import (
	"bytes"
	"cmp"
	"context"
	"crypto/mldsa"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/boltfile"
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/pki/dn"
	"github.com/quorate/quorate/internal/pki/tbs"
)

// ErrBehind refuses a CRL that would undo an earlier one.
var ErrBehind = errors.New("the CRL is behind one that this signer keeps")

const (
	// maxBinding bounds the CRLs of one issuer. There are one or two, but for
	// those being signed at this moment.
	maxBinding = 16

	removeFromCRL = 8 // a reason that revokes nothing
)

// A list is a CRL. A signed one binds until a later signed one covers it. Any
// other binds from its admission, unless the signer sees the signing fail.
type list struct {
	*Item
	id      []byte // its number in the book
	issuer  []byte
	number  *big.Int
	serials map[string]int64 // in decimal → the Unix time from which it is revoked
}

func issuerKey(name []byte) []byte { return indexKey([]byte(strings.Join(dn.Fold(name), ","))) }

func parseList(body []byte) (*list, error) {
	crl, err := tbs.CRL(body)
	if err != nil {
		return nil, err
	}
	l := &list{Item: &Item{Body: body}, issuer: issuerKey(crl.RawIssuer), number: cmp.Or(crl.Number, new(big.Int))}
	l.serials = make(map[string]int64, len(crl.RevokedCertificateEntries))
	removed := []string{}
	for _, e := range crl.RevokedCertificateEntries {
		if e.SerialNumber.BitLen() > 256 {
			return nil, errors.New("a serial number is too long")
		}
		// After a certificateIssuer, the entries are of another CA's certificates.
		for _, x := range e.Extensions {
			if x.Id.Equal([]int{2, 5, 29, 29}) {
				return nil, errors.New("it is an indirect CRL")
			}
		}
		serial := e.SerialNumber.String()
		if l.serials[serial] = max(l.serials[serial], e.RevocationTime.Unix()); e.ReasonCode == removeFromCRL {
			removed = append(removed, serial)
		}
	}
	for _, serial := range removed {
		delete(l.serials, serial)
	}
	return l, nil
}

// behind says how l falls short of old, if it does.
func (l *list) behind(tx *boltfile.Tx, old *list) error {
	if bytes.Equal(l.Body, old.Body) {
		return nil
	}
	// A number is free again if no list is known to have been signed with it.
	if order := l.number.Cmp(old.number); order < 0 || order == 0 && len(old.Signature) > 0 {
		return fmt.Errorf("it has number %d, after CRL %d", l.number, old.number)
	}
	now := time.Now().Unix()
	for serial, since := range old.serials {
		// To some verifiers, a date in the future revokes nothing yet.
		from, listed := l.serials[serial]
		if listed && from <= max(since, now) || expired(tx, l.issuer, serial) {
			continue
		}
		n, _ := new(big.Int).SetString(serial, 10)
		if listed {
			return fmt.Errorf("it postpones the revocation of the serial %X of CRL %d", n, old.number)
		}
		return fmt.Errorf("it drops the serial %X of CRL %d", n, old.number)
	}
	return nil
}

func binding(tx *boltfile.Tx, issuer []byte) (all []*list, err error) {
	for id := range slices.Chunk(bytes.Clone(tx.Get(lists, issuer)), 8) {
		item := get(tx, id)
		if item == nil {
			return nil, boltfile.ErrDamaged
		}
		l, err := parseList(item.Body)
		if err != nil {
			return nil, boltfile.ErrDamaged
		}
		l.Item, l.id, all = item, id, append(all, l)
	}
	return all, nil
}

// bind makes all the issuer's lists, less those that gone picks, which it removes.
func bind(tx *boltfile.Tx, issuer []byte, all []*list, gone func(*list) bool) error {
	var ids []byte
	for _, l := range all {
		if gone(l) {
			l.remove(tx, l.id)
		} else {
			ids = append(ids, l.id...)
		}
	}
	if len(ids) > 8*maxBinding {
		return fault.Refused(fmt.Errorf("this signer keeps %d unsettled CRLs of this issuer; try again, or have its operator run `quorate ca override`", maxBinding))
	} else if len(ids) == 0 {
		tx.Delete(lists, issuer)
	} else {
		tx.Put(lists, issuer, ids)
	}
	return nil
}

// enter finds l in the book or adds it, and returns all with l in it once.
func (b *Book) enter(tx *boltfile.Tx, client digest.Digest, l *list, all []*list, revive bool) (_ []*list, err error) {
	l.id, l.Item, err = find(tx, l.Body, append(client[:], 'l'), b.maxLists, revive)
	return append(slices.DeleteFunc(all, func(old *list) bool { return bytes.Equal(old.id, l.id) }), l), err
}

// follows returns the lists that bind l's issuer, or refuses l if it is behind one.
func (l *list) follows(tx *boltfile.Tx) ([]*list, error) {
	all, err := binding(tx, l.issuer)
	for _, old := range all {
		if err := l.behind(tx, old); err != nil {
			return nil, fault.Refused(fmt.Errorf("%w: %w; run `quorate ca recover`, or if that list was bad, have the operator run `quorate ca override`", ErrBehind, err))
		}
	}
	return all, err
}

// CheckCRL holds a TBSCertList against those that bind now, and keeps nothing.
func (b *Book) CheckCRL(ctx context.Context, body []byte) error {
	l, unreadable := parseList(body)
	return b.read(ctx, func(tx *boltfile.Tx) error {
		if unreadable == nil {
			_, err := l.follows(tx)
			return err
		}
		if issuers, err := keys(tx, lists); len(issuers) == 0 {
			return err
		}
		return fault.Refused(fmt.Errorf("this signer cannot hold the CRL against those that it keeps: %w", unreadable))
	})
}

// AdmitCRL keeps a TBSCertList before the signer helps to sign it, or refuses it.
// The caller tells settle how the signer's part ended.
func (b *Book) AdmitCRL(ctx context.Context, client digest.Digest, body []byte) (settle func(failure error) error, err error) {
	l, unreadable := parseList(body)
	if unreadable != nil {
		return func(error) error { return nil }, b.CheckCRL(ctx, body)
	}
	err = b.write(ctx, func(tx *boltfile.Tx) error {
		all, err := l.follows(tx)
		if err != nil {
			return err
		}
		if all, err = b.enter(tx, client, l, all, false); err != nil {
			return err
		}
		l.holds++
		l.put(tx, l.id)
		return bind(tx, l.issuer, all, func(*list) bool { return false })
	})
	issuer, id := l.issuer, l.id
	return func(failure error) error {
		return b.write(context.WithoutCancel(ctx), func(tx *boltfile.Tx) error { return settleList(tx, issuer, id, failure == nil) })
	}, err
}

// Handed settles a CRL for a signer that has given its whole part and will never
// learn the end, as in profile async. It takes the SHA-256 of any message that was admitted.
func (b *Book) Handed(ctx context.Context, message [sha256.Size]byte) error {
	var issuer, id []byte
	if err := b.read(ctx, func(tx *boltfile.Tx) error {
		id = bytes.Clone(tx.Get(index, message[:]))
		if item := get(tx, id); item != nil {
			if crl, err := tbs.CRL(item.Body); err == nil {
				issuer = issuerKey(crl.RawIssuer)
			}
		}
		return nil
	}); err != nil || issuer == nil {
		return err
	}
	return b.write(ctx, func(tx *boltfile.Tx) error { return settleList(tx, issuer, id, true) })
}

func settleList(tx *boltfile.Tx, issuer, id []byte, helped bool) error {
	all, err := binding(tx, issuer)
	i := slices.IndexFunc(all, func(l *list) bool { return bytes.Equal(l.id, id) })
	if i < 0 {
		return err // a later one has taken its place
	}
	l := all[i]
	if !helped {
		l.holds--
		l.put(tx, id)
	}
	return bind(tx, issuer, all, func(old *list) bool {
		return len(old.Signature) == 0 && (old.holds == 0 || helped && old != l && l.behind(tx, old) == nil)
	})
}

func (b *Book) confirmList(tx *boltfile.Tx, client digest.Digest, l *list, signature []byte, revive bool) error {
	all, err := binding(tx, l.issuer)
	if err == nil {
		all, err = b.enter(tx, client, l, all, revive)
	}
	if err != nil {
		return err
	}
	l.Signature = signature
	l.put(tx, l.id)
	return bind(tx, l.issuer, all, func(old *list) bool {
		return slices.ContainsFunc(all, func(later *list) bool {
			return later != old && len(later.Signature) > 0 && later.behind(tx, old) == nil
		})
	})
}

// SetAside is the operator's override: it forgets the CRLs of an issuer, or all
// if that is nil, and returns them. No client can bring them back, or have them
// signed again. If good is given, its issuer's next CRL is held against it.
func (b *Book) SetAside(ctx context.Context, issuer []byte, good *x509.RevocationList) (forgotten []*x509.RevocationList, err error) {
	var start *list
	if good != nil {
		if mldsa.Verify(b.key, good.RawTBSRevocationList, good.Signature, nil) != nil {
			return nil, errors.New("the group's key did not sign that CRL")
		}
		if start, err = parseList(good.RawTBSRevocationList); err != nil {
			return nil, err
		}
	}
	err = b.write(ctx, func(tx *boltfile.Tx) error {
		issuers, err := keys(tx, lists)
		if issuer != nil {
			issuers = [][]byte{issuerKey(issuer)}
		}
		for _, key := range issuers {
			all, unread := binding(tx, key)
			err = cmp.Or(err, unread, bind(tx, key, all, func(*list) bool { return true }))
			for _, l := range all {
				tx.Put(index, indexKey(l.Body), encode(0))
				crl, _ := tbs.CRL(l.Body) // it has parsed
				forgotten = append(forgotten, crl)
			}
		}
		if err != nil || start == nil {
			return err
		}
		return b.confirmList(tx, digest.Digest{}, start, good.Signature, true)
	})
	return forgotten, err
}
