package ca

import (
	"crypto/ed25519"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/pki/dn"
	"github.com/quorate/quorate/internal/pki/x509text"
)

// Refusals that come from the issuer's certificate.
var (
	ErrOtherKey   = errors.New("the CA certificate is not for this group's key; give the one made by `quorate ca init` or issued from `quorate ca csr`")
	ErrNotCA      = errors.New("the CA certificate does not allow this")
	ErrLifetime   = errors.New("the lifetime goes beyond the issuer's")
	ErrConstraint = errors.New("the CA certificate's constraints forbid this certificate")
)

// DraftFromCSR drafts a certificate under issuer, which must be for key. The CSR
// decides only the key, and the subject and alternative names that o leaves open.
func DraftFromCSR(key *mldsa.PublicKey, issuer *x509.Certificate, csr *CSR, o Order, now time.Time) (*Draft, error) {
	issuer, err := checkIssuer(key, issuer, x509.KeyUsageCertSign, now)
	if err != nil {
		return nil, err
	}
	asked, notes, err := csr.take(o)
	if err != nil {
		return nil, err
	}
	if o.Kind == Intermediate && o.PathLen == nil {
		o.PathLen = new(0)
	}
	t, more, err := o.template(asked, now)
	if err != nil {
		return nil, err
	}
	if err := placeUnder(t, issuer, o, now); err != nil {
		return nil, err
	}
	return newDraft(t, issuer, append(notes, more...))
}

// checkIssuer requires a valid CA certificate for our key that allows usage. It
// returns a copy that spells out that usage and a key identifier, as crypto/x509 needs.
func checkIssuer(key *mldsa.PublicKey, c *x509.Certificate, usage x509.KeyUsage, now time.Time) (_ *x509.Certificate, err error) {
	switch {
	case !key.Equal(c.PublicKey):
		return nil, ErrOtherKey
	case !c.IsCA:
		return nil, fmt.Errorf("%w: its basic constraints do not make it a CA; have it issued as an intermediate", ErrNotCA)
	case c.KeyUsage != 0 && c.KeyUsage&usage == 0: // OpenSSL makes roots with none, which allows all
		return nil, fmt.Errorf("%w: its key usage lacks %v", ErrNotCA, usage)
	case now.Before(c.NotBefore) || now.After(c.NotAfter):
		return nil, fmt.Errorf("%w: the CA certificate is valid only from %s to %s; check the clock, or renew it",
			ErrLifetime, c.NotBefore.Format(time.RFC3339), c.NotAfter.Format(time.RFC3339))
	}
	issuer := *c
	issuer.KeyUsage |= usage
	if len(issuer.SubjectKeyId) == 0 {
		issuer.SubjectKeyId, err = KeyID(key)
	}
	return &issuer, err
}

// placeUnder fits t within what issuer's own certificate allows.
func placeUnder(t, issuer *x509.Certificate, o Order, now time.Time) error {
	if t.NotAfter.After(issuer.NotAfter) {
		return fmt.Errorf("%w, which ends on %s; ask for at most %d days with --days",
			ErrLifetime, issuer.NotAfter.Format(time.DateOnly), max(issuer.NotAfter.Unix()-o.start(now).Unix(), 0)/(24*60*60))
	}
	if t.NotBefore.Before(issuer.NotBefore) {
		if !o.NotBefore.IsZero() {
			return fmt.Errorf("%w, which begins at %s; give a later --not-before", ErrLifetime, issuer.NotBefore.Format(time.RFC3339))
		}
		t.NotBefore = issuer.NotBefore
	}
	if limited := issuer.MaxPathLen > 0 || issuer.MaxPathLenZero; t.IsCA && limited && (t.MaxPathLen < 0 || t.MaxPathLen >= issuer.MaxPathLen) {
		return fmt.Errorf("%w: its path length allows %d levels of CA below it", ErrConstraint, issuer.MaxPathLen)
	}
	if !t.IsCA && slices.Equal(dn.Fold(t.RawSubject), dn.Fold(issuer.RawSubject)) {
		return fmt.Errorf("%w: its subject is the CA's own, and verifiers would take it for self-signed", ErrCSRName)
	}
	if err := checkDirectoryNames(t.RawSubject, issuer); err != nil {
		return err
	}
	// An OCSP responder answers for its issuer, whatever that may issue.
	if allowed := purposesOf(issuer); len(allowed) > 0 && !slices.Contains(allowed, "anyExtendedKeyUsage") && o.Kind != OCSP {
		for _, purpose := range purposesOf(t) {
			if !slices.Contains(allowed, purpose) {
				return fmt.Errorf("%w: its extended key usage lacks %s", ErrConstraint, purpose)
			}
		}
	}
	t.AuthorityKeyId = issuer.SubjectKeyId
	return rehearse(withSubjectNames(t, issuer), issuer)
}

func purposesOf(c *x509.Certificate) (names []string) {
	for _, usage := range c.ExtKeyUsage {
		name, _ := x509text.Name(usage.OID().String())
		names = append(names, name)
	}
	for _, oid := range c.UnknownExtKeyUsage {
		name, _ := x509text.Name(oid.String())
		names = append(names, name)
	}
	return names
}

// rehearse signs t with a throwaway key in the issuer's place and validates the
// result, so that a breach of name constraints is never signed.
func rehearse(t, issuer *x509.Certificate) error {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	standIn := *issuer
	standIn.PublicKey, standIn.PublicKeyAlgorithm, standIn.UnhandledCriticalExtensions = public, x509.Ed25519, nil
	der, err := x509.CreateCertificate(rand.Reader, t, &standIn, t.PublicKey, private)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrCSRName, err)
	}
	c, err := x509.ParseCertificate(der)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrCSRName, err)
	}
	c.UnhandledCriticalExtensions = nil
	options := x509.VerifyOptions{Roots: x509.NewCertPool(), CurrentTime: c.NotBefore, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
	options.Roots.AddCert(&standIn)
	if _, err := c.Verify(options); err != nil {
		return fmt.Errorf("%w: %w", ErrConstraint, err)
	}
	return nil
}
