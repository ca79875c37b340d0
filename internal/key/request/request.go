// Package request is what a client asks of a group. The client signs it, so that
// each party knows who asks, whoever passed the request on.
package request

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// Limits on a request.
const (
	MaxName   = 255  // bytes
	MaxReason = 2048 // bytes
	MaxWindow = 30 * 24 * time.Hour
	MaxSize   = 12 << 10 // of the encoding
)

// signTag names the operation: a client's signature under it asks for one
// signature, and permits nothing else.
const signTag = "request/sign"

// Reasons for which Verify and CheckMessage refuse.
var (
	ErrOtherManifest = errors.New("the request is for another group, epoch or profile")
	ErrExpired       = errors.New("the request's deadline has passed")
	ErrNoExternalMu  = errors.New("this key does not accept an external μ; send the message, or make the key with --external-mu")
	ErrOtherMessage  = errors.New("the message is not the one that the request describes; if it is a file, it may have changed while it was read")
)

// An ID is a request's random name. Its text form is hexadecimal.
type ID [16]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// A Batch marks the requests that a client has made together. It is the second
// half of their IDs, so it is signed, and parties that know no batches carry it.
type Batch [8]byte

// NewBatch returns a random Batch.
func NewBatch() *Batch {
	b := new(Batch)
	_, _ = rand.Read(b[:]) // never fails
	return b
}

// Batch returns the batch of the request with this ID, which may be its only one.
func (id ID) Batch() Batch { return Batch(id[8:]) }

// receiptMark, as the last byte before the batch, asks for a receipt. Like the
// batch it is signed, and parties that know no receipts carry it.
const receiptMark = 'R'

// WantsReceipt reports whether a signer that may be away later should leave its
// statement with its approval.
func (id ID) WantsReceipt() bool { return id[7] == receiptMark }

// A Request asks for one signature. Do not change one after New or Parse.
type Request struct {
	ID       ID
	Manifest digest.Digest
	Client   *group.PublicIdentity

	// External says that Mu comes with no message. PreHash, Context, Size and
	// SHA256 are then zero, since nobody could check them.
	External bool
	PreHash  mldsa.PreHash
	Context  string
	Size     int64
	SHA256   [sha256.Size]byte
	// Mu is the client's claim. CheckMessage is what makes it safe to sign.
	Mu [mldsa.MuSize]byte

	// Name and Reason are the client's words, for people to read.
	Name, Reason      string
	Created, Deadline time.Time // to the millisecond

	Signature []byte

	// hashed is the body as New or Parse left it, and hash its Hash.
	hashed []byte
	hash   digest.Digest
}

// An Input is what a caller wants signed: a Message, or else an external Mu.
type Input struct {
	Message *Message
	Mu      *[mldsa.MuSize]byte
	PreHash mldsa.PreHash
	Context string

	Name, Reason string
	// Batch, if set, is shared with other requests.
	Batch *Batch
	// Receipt says that a receipt will be collected.
	Receipt bool
}

// Check refuses an input that no group could sign.
func (in Input) Check() error {
	var err error
	switch {
	case (in.Message == nil) == (in.Mu == nil):
		err = errors.New("give either a message or an external μ")
	case in.Mu != nil && (in.Context != "" || in.PreHash != mldsa.Pure):
		err = errors.New("an external μ already includes the context and the pre-hash; leave them out")
	case len(in.Context) > mldsa.MaxContextSize:
		err = fmt.Errorf("the context is %d bytes, and FIPS 204 allows at most %d; shorten it", len(in.Context), mldsa.MaxContextSize)
	case len(in.Name) > MaxName:
		err = fmt.Errorf("the message's name is %d bytes, over the limit of %d; shorten it", len(in.Name), MaxName)
	case len(in.Reason) > MaxReason:
		err = fmt.Errorf("the reason is %d bytes, over the limit of %d; shorten it", len(in.Reason), MaxReason)
	}
	return fault.Input(err)
}

// New reads the input's message once, and signs a request that is good for window
// from the time when the reading ends.
func New(ctx context.Context, m *group.Manifest, client *group.Identity, in Input, window time.Duration) (*Request, error) {
	if err := in.Check(); err != nil {
		return nil, err
	}
	if window <= 0 || window > MaxWindow {
		return nil, fault.Input(fmt.Errorf("a request's window must be positive and at most %d days, not %v", MaxWindow/(24*time.Hour), window))
	}
	r := &Request{Manifest: m.Hash(), Client: client.Public(), PreHash: in.PreHash, Context: in.Context, Name: in.Name, Reason: in.Reason}
	_, _ = rand.Read(r.ID[:]) // never fails
	if in.Receipt {
		r.ID[7] = receiptMark
	} else if r.ID.WantsReceipt() {
		r.ID[7]++
	}
	if in.Batch != nil {
		copy(r.ID[len(r.ID)-len(in.Batch):], in.Batch[:])
	}
	var err error
	if in.Mu != nil {
		if !m.ExternalMu {
			return nil, fault.Refused(ErrNoExternalMu)
		}
		r.External, r.Mu = true, *in.Mu
	} else {
		r.Size = in.Message.Size()
		if r.Mu, r.SHA256, err = r.hashMessage(m, Stoppable(ctx, in.Message.Open())); err != nil {
			return nil, err
		}
	}
	return r.Renew(client, window)
}

// Renew returns a copy of r that is good for window from now, signed by its
// client. It has another hash, so no approval of r holds for it.
func (r *Request) Renew(client *group.Identity, window time.Duration) (_ *Request, err error) {
	next := *r
	next.Created = time.UnixMilli(time.Now().UnixMilli())
	next.Deadline = time.UnixMilli(next.Created.Add(window).UnixMilli())
	next.keepHash()
	next.Signature, err = client.Sign(signTag, next.Hash())
	return &next, err
}

// Hash covers the operation and every field but the signature.
func (r *Request) Hash() digest.Digest {
	if body := r.body().Finish(); !bytes.Equal(body, r.hashed) {
		return digest.Of(signTag, body)
	}
	return r.hash
}

func (r *Request) keepHash() {
	r.hashed = r.body().Finish()
	r.hash = digest.Of(signTag, r.hashed)
}

// Verify checks all that needs no message: the manifest, the deadline, the
// opt-in for an external μ, and the client's signature. Whether that client may
// ask is for the party's policy.
func (r *Request) Verify(m *group.Manifest, now time.Time) error {
	switch {
	case r.Manifest != m.Hash():
		return fault.Refused(ErrOtherManifest)
	case !now.Before(r.Deadline):
		return fault.Refused(ErrExpired)
	case r.Deadline.After(now.Add(MaxWindow + time.Hour)):
		return fault.Refused(errors.New("the request's deadline is too far ahead; check the clocks"))
	case r.External && !m.ExternalMu:
		return fault.Refused(ErrNoExternalMu)
	}
	if err := r.Client.VerifyOften(signTag, r.Hash(), r.Signature); err != nil {
		return fault.Refused(fmt.Errorf("the request is altered or forged: %w", err))
	}
	return nil
}

// CheckMessage reads message to its end, computes μ itself, and requires that μ,
// the size and the SHA-256 are the request's. For an external μ it reads nothing.
func (r *Request) CheckMessage(m *group.Manifest, message io.Reader) error {
	if r.External {
		return nil
	}
	μ, sum, err := r.hashMessage(m, message)
	if err == nil && (μ != r.Mu || sum != r.SHA256) {
		return fault.Refused(ErrOtherMessage)
	}
	return err
}

func (r *Request) hashMessage(m *group.Manifest, message io.Reader) (μ [mldsa.MuSize]byte, sum [sha256.Size]byte, err error) {
	mu, err := m.Key.NewMu(r.PreHash, r.Context)
	if err != nil {
		return μ, sum, fault.Input(err)
	}
	sha := sha256.New()
	n, err := hashBoth(mu, sha, io.LimitReader(message, r.Size+1), r.Size)
	if err != nil {
		return μ, sum, fmt.Errorf("cannot read the message: %w", err)
	}
	if n != r.Size {
		return μ, sum, fault.Refused(ErrOtherMessage)
	}
	return mu.Sum(), [sha256.Size]byte(sha.Sum(nil)), nil
}

// Stoppable returns r as a reader that fails once ctx has ended.
func Stoppable(ctx context.Context, r io.Reader) io.Reader { return stoppable{ctx, r} }

type stoppable struct {
	ctx context.Context
	r   io.Reader
}

func (s stoppable) Read(p []byte) (int, error) {
	if s.ctx.Err() != nil {
		return 0, context.Cause(s.ctx)
	}
	return s.r.Read(p)
}
