// Package quorate signs with a threshold ML-DSA key (FIPS 204): N parties hold
// shares of it, any T of them sign, and every standard verifier accepts the result.
//
// [Dial] reaches a group's daemons through a client's home. [OpenDir] runs a
// whole group in this process, for tests and trials, from a directory that
// [Generate] or "quorate keygen" wrote. Either gives a [Group], which is a
// [crypto.Signer] that works wherever a [crypto/mldsa.PrivateKey] does.
//
// The library keeps nonces to itself and verifies every signature before it
// returns one. The design has not been audited; see docs/security.md.
package quorate

import (
	"bytes"
	"context"
	"crypto"
	stdmldsa "crypto/mldsa"
	"io"

	"github.com/quorate/quorate/internal/admin/local"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/frontdoor/signer"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/transport"
)

// Kinds of error, for [errors.Is]. An error may be of more than one kind, or none.
var (
	// ErrInput is an argument or a file that cannot be used. Trying again will not help.
	ErrInput = fault.ErrInput
	// ErrPassphrase is a passphrase that does not open a home.
	ErrPassphrase = store.ErrPassphrase
	// ErrNoQuorum means that fewer than T signers were up and willing.
	ErrNoQuorum = transport.ErrNoQuorum
)

// A Group signs with one threshold key. It is safe for concurrent use.
type Group struct{ client *client.Client }

var _ crypto.Signer = (*Group)(nil)

// Dial opens a client's home, such as DIR/client. It connects to the group's
// daemons when it first signs. passphrase is nil if the home has none.
func Dial(home string, passphrase []byte) (*Group, error) {
	h, err := store.Open(store.Dir(home))
	if err != nil {
		return nil, err
	}
	if err := h.Unlock(given(passphrase)); err != nil {
		return nil, err
	}
	return newGroup(client.Open(h, transport.TCP{}))
}

// OpenDir runs the group in dir inside this process, from whichever homes are
// there. The shares are then all in one place, so it is for trying things out.
// Homes are unlocked as they are needed: leave passphrase unchanged until Close.
func OpenDir(dir string, passphrase []byte) (*Group, error) {
	return newGroup(local.Open(dir, local.Options{Passphrase: given(passphrase)}))
}

func newGroup(c *client.Client, err error) (*Group, error) {
	if err != nil {
		return nil, err
	}
	return &Group{c}, nil
}

func given(passphrase []byte) store.Passphrase {
	if passphrase == nil {
		return nil
	}
	return func(string) ([]byte, error) { return bytes.Clone(passphrase), nil }
}

// Close ends the calls under way and wipes the secrets that the Group holds.
func (g *Group) Close() error { return g.client.Close() }

// PublicKey returns the group's public key, which never changes.
func (g *Group) PublicKey() *stdmldsa.PublicKey { return g.client.Manifest().Key.Std() }

// Public is [Group.PublicKey], for [crypto.Signer].
func (g *Group) Public() crypto.PublicKey { return g.PublicKey() }

// Sign implements [crypto.Signer] as crypto/mldsa does. opts is nil, a
// [*crypto/mldsa.Options], or [crypto.MLDSAMu] if message is an external μ, which
// the key must have opted into. The reader is ignored. Sign gives up after the
// profile's default time, or a day if people must approve; [Group.WithContext]
// sets another.
func (g *Group) Sign(_ io.Reader, message []byte, opts crypto.SignerOpts) ([]byte, error) {
	return g.WithContext(context.Background()).Sign(nil, message, opts)
}

// WithContext returns the group as a signer whose calls end when ctx does.
func (g *Group) WithContext(ctx context.Context) crypto.Signer {
	return &signer.Signer{Client: g.client, Context: ctx}
}

// SignOptions adjust [Group.SignReader]. The zero value asks for pure ML-DSA
// with the empty context.
type SignOptions struct {
	// Context is the FIPS 204 context string, of at most 255 bytes.
	Context string
	// PreHash, if set, selects HashML-DSA with that function. The signers still
	// get the message and hash it themselves.
	PreHash crypto.Hash
	// With lists the signers that may be used, from 1. Empty means any.
	With []int
	// Reason is shown to approvers and kept in the audit logs.
	Reason string
}

// SignReader signs all that r holds, of any size, in constant memory. A long
// message passes through a temporary file. opts may be nil.
func (g *Group) SignReader(ctx context.Context, r io.Reader, opts *SignOptions) (signature []byte, err error) {
	if opts == nil {
		opts = new(SignOptions)
	}
	job := request.Input{Context: opts.Context, Reason: opts.Reason}
	if opts.PreHash != 0 {
		if job.PreHash, err = mldsa.PreHashOf(opts.PreHash); err != nil {
			return nil, fault.Input(err)
		}
	}
	if job.Message, err = request.Spool(request.Stoppable(ctx, r)); err != nil {
		return nil, err
	}
	defer func() { _ = job.Message.Close() }()
	result, err := g.client.Sign(ctx, job, client.Options{With: opts.With})
	if err != nil {
		return nil, err
	}
	return result.Signature, nil
}
