// Package kept is a signer's own copy of the certificates and CRLs that it helps
// to sign. It holds each CRL against the earlier ones of its issuer, and outlasts
// the CA's record. See docs/ca.md.
package kept

import (
	"bytes"
	"context"
	"crypto/mldsa"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/quorate/quorate/internal/base/boltfile"
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/pki/tbs"
)

// File is the name of the book in a signer's home.
const File = "kept.db"

const format = "quorate kept v1"

// Numbers are 8 big-endian bytes. An issuer is the SHA-256 of its folded name.
const (
	settings boltfile.Table = "settings" // "key": the public key; "last": the last item's number
	items    boltfile.Table = "items"    // number → Item
	index    boltfile.Table = "index"    // SHA-256 of a body → its number, or 0 if it is set aside
	lists    boltfile.Table = "lists"    // issuer → the numbers of the CRLs that bind
	expiry   boltfile.Table = "expiry"   // issuer ‖ serial → Unix seconds
	usage    boltfile.Table = "usage"    // client ‖ "c" or "l" → bytes of certificates or lists
)

var keyName, lastName = []byte("key"), []byte("last")

const (
	// MaxSize bounds one certificate or CRL, with its signature.
	MaxSize = 32<<20 + overhead
	// overhead is charged for each item: the longest signature, and its rows.
	overhead = 5 << 10
)

// ErrFull refuses a client that has used its allowance.
var ErrFull = errors.New("this signer keeps all that it will for this client; its operator can allow more with `quorate ca override --allow-more`")

// An Item is a certificate or a CRL.
type Item struct {
	Body []byte // the part that is signed
	// Signature is empty unless a client has brought it. No other proves that
	// the item was signed, and nothing proves that it was not.
	Signature []byte

	account []byte // the row of usage that pays for it
	holds   uint64 // admissions that are not known to have failed
}

// A Book is the file of one signer. Processes may share it.
type Book struct {
	store boltfile.Store
	key   *mldsa.PublicKey
	turn  chan struct{}
	// What one client may have kept, in bytes. Certificates cannot crowd out CRLs.
	maxCertificates, maxLists uint64
}

// At returns the book at path, which is made when it is first written.
func At(path string, key *mldsa.PublicKey) *Book {
	return &Book{boltfile.Store{Path: path, Format: format}, key, make(chan struct{}, 1), 1 << 30, 256 << 20}
}

// Verify reports any damage to the book at path, if there is one.
func Verify(path string) error {
	if err := At(path, nil).store.Verify(); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// write is use for a change, and makes the file if there is none.
func (b *Book) write(ctx context.Context, fn func(*boltfile.Tx) error) error {
	return b.use(ctx, func(checked func(*boltfile.Tx) error) error {
		if err := b.store.Create(func(tx *boltfile.Tx) error {
			tx.Put(settings, keyName, b.key.Bytes())
			return nil
		}); err != nil {
			return err
		}
		return b.store.Update(checked)
	}, fn)
}

// read does not call fn if there is no file.
func (b *Book) read(ctx context.Context, fn func(*boltfile.Tx) error) error {
	if err := b.use(ctx, b.store.View, fn); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (b *Book) use(ctx context.Context, run func(func(*boltfile.Tx) error) error, fn func(*boltfile.Tx) error) error {
	select {
	case b.turn <- struct{}{}:
		defer func() { <-b.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	err := run(func(tx *boltfile.Tx) error {
		if !bytes.Equal(tx.Get(settings, keyName), b.key.Bytes()) {
			return errors.New("it belongs to another key")
		}
		return fn(tx)
	})
	if err != nil && !errors.Is(err, fault.ErrRefused) {
		return fmt.Errorf("cannot use the signer's %s: %w", File, err)
	}
	return err
}

func encode(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

func decode(b []byte) uint64 {
	if len(b) != 8 {
		return 0
	}
	return binary.BigEndian.Uint64(b)
}

func indexKey(body []byte) []byte { return new(sha256.Sum256(body))[:] }

// get returns nil if there is no such item.
func get(tx *boltfile.Tx, number []byte) *Item {
	r := wire.NewReader(bytes.Clone(tx.Get(items, number)))
	item := &Item{account: r.Next(digest.Size + 1), holds: r.Uint64(), Signature: r.Bytes(overhead), Body: r.Bytes(MaxSize)}
	if r.Finish() != nil {
		return nil
	}
	return item
}

func (i *Item) put(tx *boltfile.Tx, number []byte) {
	tx.Put(items, number, new(wire.Writer).Fixed(i.account).Uint64(i.holds).Bytes(i.Signature).Bytes(i.Body).Finish())
}

func (i *Item) size() uint64 { return uint64(len(i.Body)) + overhead }

// find returns the item that has body, which it adds at account's cost if it is
// new. The caller puts it. A CRL that was set aside comes back only if revive is set.
func find(tx *boltfile.Tx, body, account []byte, allowance uint64, revive bool) (number []byte, item *Item, err error) {
	number = bytes.Clone(tx.Get(index, indexKey(body)))
	if decode(number) != 0 {
		if item = get(tx, number); item == nil {
			err = boltfile.ErrDamaged
		}
		return number, item, err
	}
	if number != nil && !revive {
		return nil, nil, fault.Refused(errors.New("this signer's operator has set that CRL aside; make a new one"))
	}
	item = &Item{Body: body, account: account}
	used := decode(tx.Get(usage, account)) + item.size()
	if used > allowance {
		return nil, nil, fault.Refused(ErrFull)
	}
	number = encode(decode(tx.Get(settings, lastName)) + 1)
	tx.Put(settings, lastName, number)
	tx.Put(usage, account, encode(used))
	tx.Put(index, indexKey(body), number)
	return number, item, nil
}

func (i *Item) remove(tx *boltfile.Tx, number []byte) {
	used := decode(tx.Get(usage, i.account))
	tx.Put(usage, i.account, encode(used-min(used, i.size())))
	tx.Delete(items, number)
	tx.Delete(index, indexKey(i.Body))
}

// AdmitCertificate keeps a TBSCertificate, before the signer helps to sign it.
func (b *Book) AdmitCertificate(ctx context.Context, client digest.Digest, body []byte) error {
	return b.write(ctx, func(tx *boltfile.Tx) error { return b.putCertificate(tx, client, body, nil) })
}

func (b *Book) putCertificate(tx *boltfile.Tx, client digest.Digest, body, signature []byte) error {
	number, item, err := find(tx, body, append(client[:], 'c'), b.maxCertificates, true)
	if err != nil {
		return err
	}
	if signature != nil {
		item.Signature = signature
	}
	item.put(tx, number)
	if c, err := tbs.Certificate(body); err == nil && c.SerialNumber.BitLen() <= 256 {
		// Of two with one serial the later end counts, so a second cannot expire the first.
		key := append(issuerKey(c.RawIssuer), c.SerialNumber.String()...)
		tx.Put(expiry, key, encode(max(decode(tx.Get(expiry, key)), uint64(max(c.NotAfter.Unix(), 1)))))
	}
	return nil
}

func expired(tx *boltfile.Tx, issuer []byte, serial string) bool {
	end := decode(tx.Get(expiry, append(bytes.Clone(issuer), serial...)))
	return end != 0 && int64(end) < time.Now().Unix()
}

// Confirm keeps a certificate or CRL that the group's key has signed, whether or
// not this signer took part.
func (b *Book) Confirm(ctx context.Context, client digest.Digest, der []byte) error {
	body, signature := tbs.Split(der)
	if len(der) > MaxSize || mldsa.Verify(b.key, body, signature, nil) != nil {
		return fault.Refused(errors.New("the group's key did not sign it"))
	}
	if l, err := parseList(body); err == nil {
		return b.write(ctx, func(tx *boltfile.Tx) error { return b.confirmList(tx, client, l, signature, false) })
	}
	if _, err := tbs.Certificate(body); err != nil {
		return fault.Refused(errors.New("it is neither a certificate nor a CRL"))
	}
	return b.write(ctx, func(tx *boltfile.Tx) error { return b.putCertificate(tx, client, body, signature) })
}

// Each passes every item to fn, oldest first. The book is not locked while fn runs.
func (b *Book) Each(ctx context.Context, fn func(body, signature []byte) error) error {
	const pageItems, pageBytes = 1000, 4 << 20
	for next, last := uint64(1), uint64(1); next <= last; {
		var page []*Item
		last = 0
		err := b.read(ctx, func(tx *boltfile.Tx) error {
			last = decode(tx.Get(settings, lastName))
			for size, end := 0, min(last, next+pageItems); next <= end && size < pageBytes; next++ {
				if item := get(tx, encode(next)); item != nil {
					page, size = append(page, item), size+len(item.Body)
				}
			}
			return nil
		})
		for i := 0; err == nil && i < len(page); i++ {
			err = fn(page[i].Body, page[i].Signature)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// AllowMore gives every client its whole allowance again, and keeps all there is.
func (b *Book) AllowMore(ctx context.Context) error {
	return b.write(ctx, func(tx *boltfile.Tx) error {
		accounts, err := keys(tx, usage)
		for _, account := range accounts {
			tx.Delete(usage, account)
		}
		return err
	})
}

func keys(tx *boltfile.Tx, table boltfile.Table) (all [][]byte, err error) {
	err = tx.ForEach(table, func(key, _ []byte) error {
		all = append(all, bytes.Clone(key))
		return nil
	})
	return all, err
}
