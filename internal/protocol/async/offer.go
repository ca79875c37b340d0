package async

import (
	"bytes"
	"crypto/hpke"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
)

// The HPKE suite (RFC 9180): ML-KEM-768 with X25519, HKDF-SHA256, AES-256-GCM.
var (
	kem  = hpke.MLKEM768X25519()
	kdf  = hpke.HKDFSHA256()
	aead = hpke.AES256GCM()
)

const (
	version     = 1
	offerFormat = "quorate-offer"
	offerTag    = "approval/offer"
	keyFormat   = "quorate-one-time-key"

	seedSize      = 32
	publicKeySize = 1184 + 32
	// sealOverhead is the encapsulated key and the AEAD tag.
	sealOverhead = 1088 + 32 + 16

	// MaxOfferSize bounds an encoded offer.
	MaxOfferSize = 5 << 10
)

// A Key is one server's one-time key for one subject. With both servers' keys,
// T approvals give the group's key, so it is erased when the subject ends.
//
// Only the seed is kept, because crypto/hpke has no way to wipe a key.
type Key struct {
	server int
	seed   [seedSize]byte
	offer  []byte
}

// NewKey makes the key of server 1 or 2 for s, and signs its offer (step 2).
func NewKey(s *Subject, server int, id *group.Identity) (*Key, error) {
	if server < 1 || server > len(s.servers) || !id.Public().Equal(s.servers[server-1]) {
		return nil, fmt.Errorf("this identity is not that of %s", group.Server(server))
	}
	k := &Key{server: server}
	_, _ = rand.Read(k.seed[:]) // never fails
	private, err := k.private()
	if err != nil {
		return nil, err
	}
	body := wire.NewWriter(MaxOfferSize).Header(offerFormat, version).
		Fixed(s.hash[:]).Uint8(uint8(server)).Fixed(private.PublicKey().Bytes()).Finish()
	k.offer, err = appendSignature(body, offerTag, id)
	return k, err
}

func (k *Key) private() (hpke.PrivateKey, error) { return kem.NewPrivateKey(k.seed[:]) }

// Offer returns the public key, signed with the subject.
func (k *Key) Offer() []byte { return k.offer }

// Marshal encodes the key, in a slice for the caller to encrypt and wipe.
func (k *Key) Marshal() []byte {
	return wire.NewWriter(2*MaxOfferSize).Header(keyFormat, version).
		Uint8(uint8(k.server)).Fixed(k.seed[:]).Bytes(k.offer).Finish()
}

// ParseKey reads what Marshal wrote.
func ParseKey(data []byte) (*Key, error) {
	r, k := wire.NewReader(data), new(Key)
	r.Header(keyFormat, version)
	if k.server = int(r.Uint8()); k.server != 1 && k.server != 2 {
		r.Fail("it names no server")
	}
	r.Fixed(k.seed[:])
	k.offer = bytes.Clone(r.Bytes(MaxOfferSize))
	if err := r.Finish(); err != nil {
		k.Wipe()
		return nil, fmt.Errorf("cannot read the one-time key: %w", err)
	}
	return k, nil
}

// Wipe overwrites the key.
func (k *Key) Wipe() { clear(k.seed[:]) }

// Format keeps the key out of logs and errors.
func (k *Key) Format(f fmt.State, _ rune) {
	_, _ = fmt.Fprintf(f, "one-time key of server-%d", k.server)
}

// A Call is a subject with both servers' one-time keys, verified.
type Call struct {
	subject *Subject
	keys    [2]hpke.PublicKey
	// hash covers the subject and both keys.
	hash digest.Digest
}

// NewCall verifies the offers of server 1 and server 2, which ends step 2.
func NewCall(s *Subject, offers [2][]byte) (*Call, error) {
	c := &Call{subject: s}
	for i, offer := range offers {
		var err error
		if c.keys[i], err = s.verifyOffer(i+1, offer); err != nil {
			return nil, fmt.Errorf("the one-time key of %s is refused: %w", group.Server(i+1), err)
		}
	}
	c.hash = digest.New("approval/call").Digest(s.hash).Bytes(c.keys[0].Bytes()).Bytes(c.keys[1].Bytes()).Sum()
	return c, nil
}

func (s *Subject) verifyOffer(server int, offer []byte) (hpke.PublicKey, error) {
	r := wire.NewReader(offer)
	r.Header(offerFormat, version)
	var subject digest.Digest
	r.Fixed(subject[:])
	from, key := int(r.Uint8()), r.Next(publicKeySize)
	r.Next(group.SignatureSize)
	switch err := r.Finish(); {
	case err != nil:
		return nil, err
	case subject != s.hash:
		return nil, ErrForeign
	case from != server:
		return nil, errors.New("it is the other server's")
	case !signedBy(offer, offerTag, s.servers[server-1]):
		return nil, ErrAltered
	}
	return kem.NewPublicKey(key)
}

// info is the HPKE info of one half. It covers the subject, both one-time keys,
// the signer and the server, so a half opens in its own place only.
func (c *Call) info(signer, server int) []byte {
	info := digest.New("approval/half").Digest(c.hash).Uint(uint64(signer)).Uint(uint64(server)).Sum()
	return info[:]
}

func appendSignature(body []byte, tag string, id *group.Identity) ([]byte, error) {
	signature, err := id.Sign(tag, digest.Of(tag, body))
	if err != nil {
		return nil, err
	}
	return append(body, signature...), nil
}

// bodyHash is what the signature at the end of a parsed record covers.
func bodyHash(record []byte, tag string) digest.Digest {
	return digest.Of(tag, record[:len(record)-group.SignatureSize])
}

func signedBy(record []byte, tag string, id *group.PublicIdentity) bool {
	return id.Verify(tag, bodyHash(record, tag), record[len(record)-group.SignatureSize:]) == nil
}
