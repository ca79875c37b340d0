// Package quorate signs with a threshold ML-DSA key (FIPS 204): N parties hold
// shares of it, any T of them sign, and every standard verifier accepts the result.
//
// [Dial] reaches a group's daemons through a client's home. [OpenDir] runs a
// whole group in this process, for tests and trials, from a directory that
// [Generate] or "quorate keygen" wrote. Either gives a [Group], which is a
// [crypto.Signer] that works wherever a [crypto/mldsa.PrivateKey] does.
// [Serve] makes this process one of the parties.
//
// The library keeps nonces to itself and verifies every signature before it
// returns one. The design has not been audited; see docs/security.md.
package quorate

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	stdmldsa "crypto/mldsa"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"github.com/quorate/quorate/internal/admin/groupdir"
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
	// Without ErrRefused, asking again later may help.
	ErrNoQuorum = transport.ErrNoQuorum
	// ErrRefused means that policies or people said no, and so many that the request
	// would have failed with all parties up. [Refusals] says who and why. A revoked
	// client is refused too.
	ErrRefused = fault.ErrDenied
	// ErrPending is a filed request that has not ended yet.
	ErrPending = errors.New("the request is still waiting for its signature")
)

// A Refusal is one party's no. A leader may have passed it on, and it proves nothing:
// the party's audit log does.
type Refusal struct {
	// Party is a name such as "signer-2" or "coordinator".
	Party, Reason string
}

// Refusals returns the parties that refused the request of which err is the error.
func Refusals(err error) (by []Refusal) {
	for _, r := range fault.Refusals(err) {
		by = append(by, Refusal(r))
	}
	return by
}

// A Group signs with one threshold key. It is safe for concurrent use.
type Group struct{ *groupState }

// groupState is apart so that a Group can be compared and copied.
type groupState struct {
	client atomic.Pointer[client.Client]
	closed atomic.Bool

	changing sync.Mutex // held by Refresh and Close
	// refresh suits how the group was opened. It is nil once closed.
	refresh func(context.Context) error
}

var errClosed = fault.Input(errors.New("the group is closed"))

var _ crypto.Signer = (*Group)(nil)

// Dial opens a client's home, such as DIR/client, or for [Group.Status] and
// [Group.Refresh] a member's. It connects to the group's daemons when it first
// calls. passphrase is nil if the home has none.
func Dial(home string, passphrase []byte) (*Group, error) {
	h, err := unlock(home, passphrase)
	if err != nil {
		return nil, err
	}
	c, err := client.Open(h, transport.TCP{})
	if err != nil {
		return nil, err
	}
	g := &Group{&groupState{refresh: func(ctx context.Context) error { return proposeRefresh(ctx, h) }}}
	g.client.Store(c)
	return g, nil
}

func unlock(home string, passphrase []byte) (*store.Home, error) {
	h, err := store.Open(store.Dir(home))
	if err != nil {
		return nil, err
	}
	return h, h.Unlock(given(passphrase))
}

// OpenDir runs the group in dir inside this process, from whichever homes are
// there. The shares are then all in one place, so it is for trying things out.
// Homes are unlocked as they are needed: leave passphrase unchanged until Close.
func OpenDir(dir string, passphrase []byte) (*Group, error) {
	g := &Group{new(groupState)}
	open := func() error {
		c, err := local.Open(dir, local.Options{Passphrase: given(passphrase)})
		if err == nil {
			g.client.Store(c)
		}
		return err
	}
	g.refresh = func(ctx context.Context) error {
		err := g.client.Load().Close()
		if err == nil {
			_, err = groupdir.Refresh(ctx, dir, groupdir.Options{Passphrase: given(passphrase)})
		}
		return errors.Join(err, open())
	}
	if err := open(); err != nil {
		return nil, err
	}
	return g, nil
}

func given(passphrase []byte) store.Passphrase {
	if passphrase == nil {
		return nil
	}
	return func(string) ([]byte, error) { return bytes.Clone(passphrase), nil }
}

// Close ends the calls under way and wipes the secrets that the Group holds.
// It waits for a Refresh. Later requests fail with [ErrInput].
func (g *Group) Close() error {
	g.changing.Lock()
	defer g.changing.Unlock()
	g.refresh = nil
	g.closed.Store(true)
	return g.client.Load().Close()
}

// PublicKey returns the group's public key, which never changes.
func (g *Group) PublicKey() *stdmldsa.PublicKey { return g.client.Load().Manifest().Key.Std() }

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
	return contextSigner{g, ctx}
}

// A contextSigner looks its client up for each call, since Refresh may replace it.
type contextSigner struct {
	group *Group
	ctx   context.Context
}

func (s contextSigner) Public() crypto.PublicKey { return s.group.Public() }

func (s contextSigner) Sign(_ io.Reader, message []byte, opts crypto.SignerOpts) ([]byte, error) {
	if s.group.closed.Load() {
		return nil, errClosed
	}
	return (&signer.Signer{Client: s.group.client.Load(), Context: s.ctx}).Sign(nil, message, opts)
}

// SignOptions adjust [Group.SignReader] and [Group.File]. The zero value asks for
// pure ML-DSA with the empty context.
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
	job, o, err := g.spool(ctx, r, opts)
	if err != nil {
		return nil, err
	}
	defer func() { _ = job.Message.Close() }()
	result, err := g.client.Load().Sign(ctx, job, o)
	if err != nil {
		return nil, err
	}
	return result.Signature, nil
}

// spool reads r into a job, whose message the caller closes.
func (g *Group) spool(ctx context.Context, r io.Reader, opts *SignOptions) (job request.Input, o client.Options, err error) {
	if g.closed.Load() {
		return job, o, errClosed
	}
	opts = cmp.Or(opts, new(SignOptions))
	job, o = request.Input{Context: opts.Context, Reason: opts.Reason}, client.Options{With: opts.With}
	if opts.PreHash != 0 {
		if job.PreHash, err = mldsa.PreHashOf(opts.PreHash); err != nil {
			return job, o, fault.Input(err)
		}
	}
	job.Message, err = request.Spool(request.Stoppable(ctx, r))
	return job, o, err
}
