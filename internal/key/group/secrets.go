package group

import (
	"errors"
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/wire"
)

const (
	secretsFormat  = "quorate-secrets"
	secretsVersion = 1
	maxShareSize   = 32 << 10
)

// Secrets is all that one party must keep secret for one epoch.
type Secrets struct {
	Party    Party
	Identity *Identity
	Share    *Share // nil unless the party is a signer
}

// Check requires the secrets to be those of their party in m.
func (s *Secrets) Check(m *Manifest) error {
	if s.Party != Client && !s.Identity.Public().Equal(m.Identity(s.Party)) {
		return fmt.Errorf("the identity is not that of %s in the manifest", s.Party)
	}
	if (s.Party.Role == RoleSigner) != (s.Share != nil) || s.Share != nil && s.Share.Index != s.Party.Index {
		return fmt.Errorf("the share is not that of %s", s.Party)
	}
	if s.Share != nil {
		return s.Share.Check(m)
	}
	return nil
}

// Wipe overwrites the identity and the share. Nothing may be using them.
func (s *Secrets) Wipe() {
	s.Identity.Wipe()
	s.Share.Wipe()
}

// Marshal encodes the secrets, bound to m, in a slice for the caller to wipe.
func (s *Secrets) Marshal(m *Manifest) []byte {
	var share []byte
	if s.Share != nil {
		share = s.Share.Marshal()
	}
	seed, hash := s.Identity.Seed(), m.Hash()
	defer clear(share)
	defer clear(seed)
	w := wire.NewWriter(len(share)+256).Header(secretsFormat, secretsVersion)
	return w.Fixed(hash[:]).String(s.Party.String()).Fixed(seed).Bytes(share).Finish()
}

// ParseSecrets reads what Marshal wrote for m, and checks it.
func ParseSecrets(m *Manifest, data []byte) (*Secrets, error) {
	r := wire.NewReader(data)
	r.Header(secretsFormat, secretsVersion)
	var hash digest.Digest
	r.Fixed(hash[:])
	name, seed, share := r.String(maxName), r.Next(IdentitySeedSize), r.Bytes(maxShareSize)
	if err := r.Finish(); err != nil {
		return nil, err
	}
	if hash != m.Hash() {
		return nil, errors.New("the secrets belong to another manifest than the one beside them")
	}
	s := new(Secrets)
	var err error
	if s.Party, err = ParseParty(name); err != nil {
		return nil, err
	}
	if s.Identity, err = IdentityFromSeed(seed); err != nil {
		return nil, err
	}
	if len(share) > 0 {
		s.Share, err = ParseShare(m.Params(), share)
	}
	if err == nil {
		err = s.Check(m)
	}
	if err != nil {
		s.Wipe()
		return nil, err
	}
	return s, nil
}
