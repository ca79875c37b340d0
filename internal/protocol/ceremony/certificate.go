package ceremony

import (
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// The purposes for which identities sign. Neither permits anything else.
const (
	consentPurpose = "ceremony consent"
	epochPurpose   = "ceremony epoch"
)

// A Consent is a base signer's signature on a proposal.
type Consent struct {
	Signer    int
	Signature []byte
}

// CheckConsent verifies one consent to p.
func (p *Proposal) CheckConsent(c Consent) error {
	party := group.Signer(c.Signer)
	if p.Base == nil || p.Base.Identity(party) == nil || p.Base.Identity(party).VerifyOften(consentPurpose, p.hash, c.Signature) != nil {
		return fmt.Errorf("%w: the one in the name of signer %d is not that signer's consent to this proposal", ErrConsents, c.Signer)
	}
	return nil
}

// CheckConsents requires the consents of T distinct signers of the base epoch.
// A genesis has none: there, taking part is consent.
func (p *Proposal) CheckConsents(consents []Consent) error {
	if p.Base != nil && len(consents) < p.Base.Threshold {
		return fmt.Errorf("%w: there are %d, and epoch %d needs %d", ErrConsents, len(consents), p.Base.Epoch, p.Base.Threshold)
	}
	for k, c := range consents {
		if slices.ContainsFunc(consents[:k], func(d Consent) bool { return d.Signer == c.Signer }) {
			return fmt.Errorf("%w: that of signer %d is repeated", ErrConsents, c.Signer)
		}
		if err := p.CheckConsent(c); err != nil {
			return err
		}
	}
	return nil
}

// A Certificate shows that an epoch has begun: T signers consented to it, and
// every participant has checked the ceremony and stored the result.
type Certificate struct {
	Proposal *Proposal
	Consents []Consent
	Manifest *group.Manifest
	// Transcript is the hash of all that was broadcast: ρ, t, χ and every opening.
	Transcript digest.Digest
	// Signatures has one signature for each of the proposal's seats.
	Signatures [][]byte
}

// statement is what every participant signs.
func statement(p *Proposal, m *group.Manifest, transcript digest.Digest) digest.Digest {
	return digest.New("ceremony/epoch").Digest(p.hash).Digest(m.Hash()).Digest(transcript).Sum()
}

// Verify checks the certificate against the base manifest that it carries.
// Whether that base is to be trusted is for a Ledger to say.
func (c *Certificate) Verify() error {
	p := c.Proposal
	if err := p.checkManifest(c.Manifest); err != nil {
		return err
	}
	if err := p.CheckConsents(c.Consents); err != nil {
		return err
	}
	if len(c.Signatures) != len(p.Seats) {
		return fmt.Errorf("%w: there are %d for %d participants", ErrSignature, len(c.Signatures), len(p.Seats))
	}
	if seat := c.firstBadSignature(); seat >= 0 {
		return fmt.Errorf("%w: that of %s", ErrSignature, p.Seats[seat].Name())
	}
	return nil
}

// firstBadSignature returns the first seat that has not signed, or −1.
func (c *Certificate) firstBadSignature() int {
	signed := statement(c.Proposal, c.Manifest, c.Transcript)
	for i, s := range c.Proposal.Seats {
		if s.Identity.VerifyOften(epochPurpose, signed, c.Signatures[i]) != nil {
			return i
		}
	}
	return -1
}

// outline returns the fields of the new manifest that the proposal fixes.
func (p *Proposal) outline() group.Manifest {
	m := group.Manifest{
		Profile: p.Profile, Threshold: p.Threshold, Epoch: p.Epoch, ExternalMu: p.ExternalMu,
		KeyWasWhole: p.Profile == group.ProfileCoordinator,
	}
	if p.Base != nil {
		m.Previous, m.KeyWasWhole = p.Base.Hash(), p.Base.KeyWasWhole
	}
	return m
}

// checkManifest requires m to be an outcome of the proposal.
func (p *Proposal) checkManifest(m *group.Manifest) error {
	want := p.outline()
	switch {
	case m.Epoch != want.Epoch || m.Previous != want.Previous:
		return fmt.Errorf("%w: it has another number or base", ErrManifest)
	case m.Threshold != want.Threshold || m.Signers() != p.Signers():
		return fmt.Errorf("%w: it is %d of %d", ErrManifest, m.Threshold, m.Signers())
	case m.Profile != want.Profile || m.Params() != p.Params || m.ExternalMu != want.ExternalMu || m.KeyWasWhole != want.KeyWasWhole:
		return fmt.Errorf("%w: it has another profile, parameter set or flag", ErrManifest)
	case p.Base != nil && !sameKey(m.Key, p.Base.Key):
		return fmt.Errorf("%w: it has another public key", ErrManifest)
	}
	for i := range p.Seats {
		if s := &p.Seats[i]; !s.Leaves() && !p.fitsIdentity(s, m.Identity(s.New)) {
			return fmt.Errorf("%w: %s has the wrong identity", ErrManifest, s.New)
		}
	}
	return nil
}

// fitsIdentity reports whether id can be the seat's in the new epoch. A newcomer
// keeps the identity that the proposal names, and all others get a new one.
func (p *Proposal) fitsIdentity(s *Seat, id *group.PublicIdentity) bool {
	if s.Newcomer() {
		return id.Equal(s.Identity)
	}
	_, used := p.Base.Find(id.Fingerprint())
	return !used
}

func sameKey(a, b *mldsa.PublicKey) bool { return a.Rho() == b.Rho() && mldsa.Equal(a.T(), b.T()) }
