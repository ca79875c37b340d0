package group

import (
	"bytes"
	"crypto/mldsa"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"sync"

	"github.com/quorate/quorate/internal/base/digest"
	arithmetic "github.com/quorate/quorate/internal/key/mldsa"
)

// Sizes of an identity's parts. Identities are ML-DSA-65 keys in every group.
const (
	IdentitySeedSize   = mldsa.PrivateKeySize
	PublicIdentitySize = mldsa.MLDSA65PublicKeySize
	SignatureSize      = mldsa.MLDSA65SignatureSize
)

// ErrBadSignature reports that an identity did not sign what it is said to have.
var ErrBadSignature = errors.New("the identity's signature is not valid")

// An Identity authenticates a party, in TLS and on what it signs. Encryption
// keys are no part of it: they are always made for one use.
type Identity struct {
	key    *mldsa.PrivateKey
	public *PublicIdentity

	expand   sync.Once
	expanded *arithmetic.SigningKey // the same key on faster arithmetic, from the first Sign on
}

// NewIdentity makes a fresh identity.
func NewIdentity() (*Identity, error) {
	var seed [IdentitySeedSize]byte
	defer clear(seed[:])
	_, _ = rand.Read(seed[:]) // never fails
	return IdentityFromSeed(seed[:])
}

// IdentityFromSeed restores an identity from what Seed returned.
func IdentityFromSeed(seed []byte) (*Identity, error) {
	key, err := mldsa.NewPrivateKey(mldsa.MLDSA65(), seed)
	if err != nil {
		return nil, err
	}
	public, err := ParsePublicIdentity(key.PublicKey().Bytes())
	if err != nil {
		return nil, err
	}
	return &Identity{key: key, public: public}, nil
}

// Seed returns a copy of the secret, for the caller to store and wipe.
func (id *Identity) Seed() []byte { return id.key.Bytes() }

// Public returns the public half.
func (id *Identity) Public() *PublicIdentity { return id.public }

// Signer returns the key for TLS, which signs under the empty context and so
// never makes a signature that Verify accepts.
func (id *Identity) Signer() *mldsa.PrivateKey { return id.key }

// Sign signs d for the purpose that tag names.
func (id *Identity) Sign(tag string, d digest.Digest) ([]byte, error) {
	id.expand.Do(func() {
		seed := id.Seed()
		defer clear(seed)
		id.expanded = arithmetic.NewSigningKey(arithmetic.MLDSA65, (*[IdentitySeedSize]byte)(seed))
	})
	if id.expanded == nil {
		return nil, errors.New("the identity has been wiped")
	}
	μ, err := muOf(id.expanded.Public.VerifyingKey, tag, d)
	if err != nil {
		return nil, err
	}
	return id.expanded.SignMu(μ)
}

// Wipe overwrites the key, after which the identity is of no use. Nothing may be using it.
func (id *Identity) Wipe() {
	*id.key = mldsa.PrivateKey{}
	id.expand.Do(func() {}) // or a later Sign would expand a seed of zeros
	if id.expanded != nil {
		id.expanded.Wipe()
	}
}

// Format keeps the key out of logs and errors.
func (id *Identity) Format(f fmt.State, _ rune) { _, _ = fmt.Fprintf(f, "identity %s", id.public) }

func purpose(tag string) *mldsa.Options { return &mldsa.Options{Context: "quorate/1 " + tag} }

func muOf(key *arithmetic.VerifyingKey, tag string, d digest.Digest) (*[arithmetic.MuSize]byte, error) {
	mu, err := key.NewMu(arithmetic.Pure, purpose(tag).Context)
	if err != nil {
		return nil, err
	}
	_, _ = mu.Write(d[:]) // never fails
	return new(mu.Sum()), nil
}

// A PublicIdentity verifies an Identity's signatures. Its text form is base64.
type PublicIdentity struct {
	raw         []byte
	fingerprint digest.Digest
	key         func() (*mldsa.PublicKey, error) // parsed on first use
	expanded    func() (*arithmetic.VerifyingKey, error)
}

// ParsePublicIdentity reads a raw ML-DSA-65 public key.
func ParsePublicIdentity(raw []byte) (*PublicIdentity, error) {
	if len(raw) != PublicIdentitySize {
		return nil, fmt.Errorf("an identity is an ML-DSA-65 public key of %d bytes, and this has %d", PublicIdentitySize, len(raw))
	}
	raw = bytes.Clone(raw)
	return &PublicIdentity{
		raw:         raw,
		fingerprint: digest.Of("identity", raw),
		key:         sync.OnceValues(func() (*mldsa.PublicKey, error) { return mldsa.NewPublicKey(mldsa.MLDSA65(), raw) }),
		expanded:    sync.OnceValues(func() (*arithmetic.VerifyingKey, error) { return arithmetic.ParseVerifyingKey(raw) }),
	}, nil
}

// Bytes returns the raw key, which the caller must not change.
func (p *PublicIdentity) Bytes() []byte { return p.raw }

// Fingerprint is the hash by which the identity is pinned.
func (p *PublicIdentity) Fingerprint() digest.Digest { return p.fingerprint }

// Equal reports whether both are the same key. Nil equals nothing.
func (p *PublicIdentity) Equal(other *PublicIdentity) bool {
	return p != nil && other != nil && p.fingerprint == other.fingerprint
}

func (p *PublicIdentity) String() string { return p.fingerprint.Short() }

// Verify checks a signature made by Sign.
func (p *PublicIdentity) Verify(tag string, d digest.Digest, signature []byte) error {
	key, err := p.key()
	if err != nil || mldsa.Verify(key, d[:], signature, purpose(tag)) != nil {
		return ErrBadSignature
	}
	return nil
}

// VerifyOften is Verify for an identity that is checked again and again: a client, or
// a member in a ceremony. It keeps the matrix A, some 40 KB, which crypto/mldsa
// expands each time.
func (p *PublicIdentity) VerifyOften(tag string, d digest.Digest, signature []byte) error {
	key, err := p.expanded()
	if err != nil {
		return ErrBadSignature
	}
	if μ, err := muOf(key, tag, d); err != nil || key.VerifyMu(μ, signature) != nil {
		return ErrBadSignature
	}
	return nil
}

// MarshalText implements [encoding.TextMarshaler].
func (p *PublicIdentity) MarshalText() ([]byte, error) {
	return base64.StdEncoding.AppendEncode(nil, p.raw), nil
}

// UnmarshalText implements [encoding.TextUnmarshaler].
func (p *PublicIdentity) UnmarshalText(text []byte) error {
	raw, err := base64.StdEncoding.AppendDecode(nil, text)
	if err != nil {
		return fmt.Errorf("an identity is not base64: %w", err)
	}
	parsed, err := ParsePublicIdentity(raw)
	if err == nil {
		*p = *parsed
	}
	return err
}
