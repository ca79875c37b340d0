package ca

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
)

// Refusals that come from the issuer's certificate.
var (
	ErrOtherKey   = errors.New("the CA certificate is not for this group's key; give the one made by `quorate ca init` or issued from `quorate ca csr`")
	ErrNotCA      = errors.New("the CA certificate does not allow this")
	ErrLifetime   = errors.New("the lifetime goes beyond the issuer's")
	ErrConstraint = errors.New("the CA certificate's constraints forbid this certificate")
)

// Order is what the operator decides about a certificate. The CSR decides only
// its key, subject and alternative names.
type Order struct {
	Kind    Kind
	Days    int
	PathLen int    // how many CAs may stand below an Intermediate
	CRLURL  string // where verifiers find the CRL, if anywhere
}

// Issue makes and records a certificate. The notes tell the operator where it
// differs from what csr asked for.
func (a *Authority) Issue(issuer *x509.Certificate, csr *x509.CertificateRequest, o Order, now time.Time) (c *x509.Certificate, notes []string, err error) {
	if issuer, err = a.checkIssuer(issuer, x509.KeyUsageCertSign, now); err != nil {
		return nil, nil, err
	}
	if err := checkCSR(csr); err != nil {
		return nil, nil, err
	}
	template, err := newTemplate(csr.RawSubject, csr.PublicKey, o.Days, now)
	if err != nil {
		return nil, nil, err
	}
	if err := o.apply(template); err != nil {
		return nil, nil, err
	}
	if notes, err = takeNames(template, csr, o.Kind); err != nil {
		return nil, nil, err
	}
	if err := placeUnder(template, issuer, now); err != nil {
		return nil, nil, err
	}
	c, err = a.sign(template, issuer)
	return c, notes, err
}

// checkIssuer requires a valid CA certificate for our key that allows usage. It
// returns a copy that spells out that usage and a key identifier, as crypto/x509 needs.
func (a *Authority) checkIssuer(c *x509.Certificate, usage x509.KeyUsage, now time.Time) (*x509.Certificate, error) {
	key, err := a.key()
	if err != nil {
		return nil, err
	}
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

func (o Order) apply(t *x509.Certificate) error {
	if o.CRLURL != "" {
		u, err := url.Parse(o.CRLURL)
		if err != nil || u.Scheme == "" || u.Host == "" || strings.ContainsFunc(o.CRLURL, func(r rune) bool { return r <= ' ' || r > '~' }) {
			return fault.Input(errors.New("the CRL's address must be a whole URL in ASCII, like http://pki.example/root.crl"))
		}
		t.CRLDistributionPoints = []string{o.CRLURL}
	}
	if o.PathLen < 0 || o.PathLen > 0 && o.Kind != Intermediate {
		return fault.Input(errors.New("a path length is 0 or more, and only an intermediate has one"))
	}
	if o.Kind == Intermediate {
		t.IsCA, t.KeyUsage, t.MaxPathLen, t.MaxPathLenZero = true, caUsage, o.PathLen, o.PathLen == 0
		return nil
	}
	purpose, ok := purposes[o.Kind]
	if !ok {
		return fmt.Errorf("cannot issue a certificate of type %q", o.Kind)
	}
	// RFC 9881, section 5, allows ML-DSA keys no encipherment or agreement.
	t.KeyUsage, t.ExtKeyUsage = x509.KeyUsageDigitalSignature, []x509.ExtKeyUsage{purpose}
	if _, isRSA := t.PublicKey.(*rsa.PublicKey); isRSA && o.Kind == Server {
		t.KeyUsage |= x509.KeyUsageKeyEncipherment
	}
	return nil
}

func takeNames(t *x509.Certificate, csr *x509.CertificateRequest, kind Kind) (notes []string, err error) {
	if dropped := leftOut(csr); len(dropped) > 0 {
		notes = append(notes, "not copied from the CSR: "+strings.Join(dropped, ", "))
	}
	t.DNSNames, t.IPAddresses, t.EmailAddresses, t.URIs = csr.DNSNames, csr.IPAddresses, csr.EmailAddresses, csr.URIs
	unnamed := len(Names(t)) == 0
	if len(csr.Subject.Names) == 0 && (unnamed || kind == Intermediate) {
		return nil, fmt.Errorf("%w: it has no subject", ErrCSRName)
	}
	if kind != Server || len(t.DNSNames)+len(t.IPAddresses) > 0 {
		return notes, nil
	}
	// TLS clients match alternative names only.
	common := csr.Subject.CommonName
	if ip := net.ParseIP(common); unnamed && ip != nil {
		t.IPAddresses = []net.IP{ip}
	} else if unnamed && isHostName(common) {
		t.DNSNames = []string{common}
	} else {
		return append(notes, "the CSR has no host name among its alternative names, so TLS clients will match this certificate to no host"), nil
	}
	return append(notes, "the CSR has no alternative names, so its common name "+common+" is used as one"), nil
}

// Names lists a certificate's alternative names.
func Names(c *x509.Certificate) []string {
	names := append(append([]string{}, c.DNSNames...), c.EmailAddresses...)
	for _, ip := range c.IPAddresses {
		names = append(names, ip.String())
	}
	for _, uri := range c.URIs {
		names = append(names, uri.String())
	}
	return names
}

// placeUnder fits t within what issuer's own certificate allows.
func placeUnder(t, issuer *x509.Certificate, now time.Time) error {
	if t.NotAfter.After(issuer.NotAfter) {
		return fmt.Errorf("%w, which ends on %s; ask for at most %d days with --days",
			ErrLifetime, issuer.NotAfter.Format(time.DateOnly), (issuer.NotAfter.Unix()-now.Unix())/(24*60*60))
	}
	if t.NotBefore.Before(issuer.NotBefore) {
		t.NotBefore = issuer.NotBefore
	}
	if limited := issuer.MaxPathLen > 0 || issuer.MaxPathLenZero; t.IsCA && limited && t.MaxPathLen >= issuer.MaxPathLen {
		return fmt.Errorf("%w: its path length allows %d levels of CA below it", ErrConstraint, issuer.MaxPathLen)
	}
	if !t.IsCA && slices.Equal(foldName(t.RawSubject), foldName(issuer.RawSubject)) {
		return fmt.Errorf("%w: its subject is the CA's own, and verifiers would take it for self-signed", ErrCSRName)
	}
	if err := checkDirectoryNames(t.RawSubject, issuer); err != nil {
		return err
	}
	t.AuthorityKeyId = issuer.SubjectKeyId
	return rehearse(withSubjectNames(t, issuer), issuer, now)
}

// rehearse signs t with a throwaway key in the issuer's place and validates the
// result, so that a breach of name or purpose constraints is never signed.
func rehearse(t, issuer *x509.Certificate, now time.Time) error {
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
	options := x509.VerifyOptions{Roots: x509.NewCertPool(), CurrentTime: now, KeyUsages: t.ExtKeyUsage}
	if t.IsCA {
		options.KeyUsages = []x509.ExtKeyUsage{x509.ExtKeyUsageAny}
	}
	options.Roots.AddCert(&standIn)
	if _, err := c.Verify(options); err != nil {
		return fmt.Errorf("%w: %w", ErrConstraint, err)
	}
	return nil
}
