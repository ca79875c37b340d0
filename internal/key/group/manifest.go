package group

import (
	"errors"
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// A Manifest is what all parties agree on for one epoch. Its hash goes into
// every derivation and message. Make one with NewManifest, and never change it.
type Manifest struct {
	Key       *mldsa.PublicKey // with the whole of t
	Profile   Profile
	Threshold int           // the number of signers needed
	Epoch     uint64        // from 1
	Previous  digest.Digest // the base manifest's hash; zero for a new key

	// KeyWasWhole records that some machine has held the whole key.
	KeyWasWhole bool
	// ExternalMu lets clients send μ in place of a message.
	ExternalMu bool

	Members     []Member          // signer i is Members[i-1]
	Coordinator *PublicIdentity   // in profile coordinator
	Servers     []*PublicIdentity // two, in profile async

	hash digest.Digest
}

// A Member is a signer's entry in the manifest.
type Member struct {
	Identity *PublicIdentity `json:"identity"`
	// Image is the ImageHash of t_i = A·s1_i + s2_i.
	Image digest.Digest `json:"image"`
	// Commitment is the Share's, in profile coordinator, and zero otherwise.
	Commitment digest.Digest `json:"commitment,omitzero"`
}

// NewManifest checks the parts, and returns them as a manifest with its hash.
func NewManifest(parts Manifest) (*Manifest, error) {
	m := &parts
	m.Members, m.Servers = slices.Clone(m.Members), slices.Clone(m.Servers)
	if err := m.validate(); err != nil {
		return nil, err
	}
	m.hash = digest.Of("manifest", m.Marshal())
	return m, nil
}

func (m *Manifest) validate() error {
	if err := CheckSize(m.Threshold, len(m.Members)); err != nil {
		return err
	}
	if p, err := ParseProfile(string(m.Profile)); err != nil || p != m.Profile {
		return fmt.Errorf("the manifest names an unknown profile %q", m.Profile)
	}
	coordinated, servers := m.Profile == ProfileCoordinator, 0
	if m.Profile == ProfileAsync {
		servers = 2
	}
	switch {
	case m.Key == nil:
		return errors.New("the manifest has no public key")
	case m.Epoch == 0:
		return errors.New("the manifest has no epoch")
	case coordinated != (m.Coordinator != nil), len(m.Servers) != servers:
		return fmt.Errorf("the manifest's coordinator and servers do not fit profile %s", m.Profile)
	case coordinated && !m.KeyWasWhole:
		return errors.New("the manifest says that no machine held the key, but a coordinator does")
	}
	for i, member := range m.Members {
		if coordinated == (member.Commitment == digest.Digest{}) {
			return fmt.Errorf("%s's commitment does not fit profile %s", Signer(i+1), m.Profile)
		}
	}
	holder := map[digest.Digest]Party{}
	for _, p := range m.Parties() {
		id := m.Identity(p)
		if id == nil {
			return fmt.Errorf("%s has no identity", p)
		}
		if other, taken := holder[id.Fingerprint()]; taken {
			return fmt.Errorf("%s and %s have the same identity; each party needs its own", other, p)
		}
		holder[id.Fingerprint()] = p
	}
	return nil
}

// Hash identifies the manifest.
func (m *Manifest) Hash() digest.Digest { return m.hash }

// Params returns the key's parameter set.
func (m *Manifest) Params() *mldsa.Params { return m.Key.Params() }

// KeyID identifies the public key, which stays the same through all epochs.
func (m *Manifest) KeyID() digest.Digest { return KeyID(m.Key.VerifyingKey) }

// KeyID identifies a public key.
func KeyID(key *mldsa.VerifyingKey) digest.Digest {
	tr := key.Tr()
	return digest.Digest(tr[:digest.Size])
}

// Signers returns N.
func (m *Manifest) Signers() int { return len(m.Members) }

// Parties lists the signers in order, and then the coordinator or the servers.
func (m *Manifest) Parties() []Party { return m.Profile.Parties(len(m.Members)) }

// Identity returns a party's identity, or nil if the manifest has no such party.
func (m *Manifest) Identity(p Party) *PublicIdentity {
	switch {
	case p.Role == RoleSigner && 1 <= p.Index && p.Index <= len(m.Members):
		return m.Members[p.Index-1].Identity
	case p.Role == RoleServer && 1 <= p.Index && p.Index <= len(m.Servers):
		return m.Servers[p.Index-1]
	case p == Coordinator:
		return m.Coordinator
	}
	return nil
}

// Find returns the party whose identity has this fingerprint.
func (m *Manifest) Find(fingerprint digest.Digest) (Party, bool) {
	for _, p := range m.Parties() {
		if m.Identity(p).Fingerprint() == fingerprint {
			return p, true
		}
	}
	return Party{}, false
}

// CheckSigners requires a user's choice of signers to be distinct members, and
// at least T of them.
func (m *Manifest) CheckSigners(indices []int) error {
	for k, i := range indices {
		if i < 1 || i > len(m.Members) {
			return fault.Input(fmt.Errorf("the group has no signer %d; choose from 1 to %d", i, len(m.Members)))
		}
		if slices.Contains(indices[:k], i) {
			return fault.Input(fmt.Errorf("signer %d is repeated; name each signer once", i))
		}
	}
	if len(indices) < m.Threshold {
		return fault.Refused(fmt.Errorf("%w: the key needs %d signers and %d were named; name %d more", fault.ErrNoQuorum, m.Threshold, len(indices), m.Threshold-len(indices)))
	}
	return nil
}
