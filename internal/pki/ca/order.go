package ca

import (
	"cmp"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/pki/dn"
	"github.com/quorate/quorate/internal/pki/x509text"
)

var (
	oidExtKeyUsage = asn1.ObjectIdentifier{2, 5, 29, 37}
	oidOCSPNoCheck = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 48, 1, 5}
)

// Order is what the operator decides about a certificate, as they wrote it.
type Order struct {
	Kind    Kind
	Subject string   // in place of the CSR's
	Names   []string // alternative names, in place of the CSR's

	NotBefore time.Time // zero for now
	Days      int

	PathLen         *int     // how many CAs may stand below a CA
	Permit, Exclude []string // name constraints, such as dns:example.com
	Policies        []string // OIDs
	Purposes        []string // extended key usages beside the Kind's, by name or OID

	CRLURLs, IssuerURLs, OCSPURLs []string
}

func (o Order) start(now time.Time) time.Time {
	if o.NotBefore.IsZero() {
		return now
	}
	return o.NotBefore
}

// template makes the certificate that o orders for the key and names of asked.
func (o Order) template(asked *x509.Certificate, now time.Time) (t *x509.Certificate, notes []string, err error) {
	t = asked
	// A positive serial of exactly 20 octets, with 158 random bits.
	serial := make([]byte, 20)
	_, _ = rand.Read(serial)
	serial[0] = serial[0]&0x3f | 0x40
	t.SerialNumber, t.BasicConstraintsValid = new(big.Int).SetBytes(serial), true
	if t.SubjectKeyId, err = KeyID(t.PublicKey); err != nil {
		return nil, nil, err
	}
	if notes, err = o.setNames(t); err != nil {
		return nil, nil, err
	}
	err = cmp.Or(o.setDates(t, now), o.setAuthority(t), o.setPurposes(t), o.setPolicies(t), o.setURLs(t))
	return t, notes, fault.Input(err)
}

func (o Order) setDates(t *x509.Certificate, now time.Time) (err error) {
	if t.NotBefore = o.NotBefore; o.NotBefore.IsZero() {
		t.NotBefore = now.Add(-backdate)
	}
	if t.NotAfter, err = after(o.start(now), o.Days); err == nil && t.NotAfter.Before(now) {
		err = fmt.Errorf("it would have expired on %s, since --days counts from --not-before", t.NotAfter.Format(time.DateOnly))
	}
	return err
}

func (o Order) setAuthority(t *x509.Certificate) error {
	t.IsCA = o.Kind == Root || o.Kind == Intermediate
	if o.PathLen != nil && (*o.PathLen < 0 || *o.PathLen > 0 && !t.IsCA) {
		return errors.New("a path length is 0 or more, and only a CA has one")
	}
	if !t.IsCA {
		if len(o.Permit)+len(o.Exclude) > 0 {
			return errors.New("only a CA has name constraints; add --type intermediate")
		}
		return nil
	}
	if t.MaxPathLen = -1; o.PathLen != nil {
		t.MaxPathLen, t.MaxPathLenZero = *o.PathLen, *o.PathLen == 0
	}
	t.PermittedDNSDomainsCritical = true // of all name constraints, as RFC 5280 requires
	return cmp.Or(
		constrain(o.Permit, &t.PermittedDNSDomains, &t.PermittedEmailAddresses, &t.PermittedURIDomains, &t.PermittedIPRanges),
		constrain(o.Exclude, &t.ExcludedDNSDomains, &t.ExcludedEmailAddresses, &t.ExcludedURIDomains, &t.ExcludedIPRanges))
}

func (o Order) setPurposes(t *x509.Certificate) error {
	// RFC 9881, section 5, allows ML-DSA keys no encipherment or agreement.
	if t.KeyUsage = x509.KeyUsageDigitalSignature; t.IsCA {
		t.KeyUsage = caUsage
	} else if purpose, ok := purposes[o.Kind]; ok {
		t.ExtKeyUsage = []x509.ExtKeyUsage{purpose}
	} else {
		return fmt.Errorf("cannot issue a certificate of type %q", o.Kind)
	}
	if _, isRSA := t.PublicKey.(*rsa.PublicKey); isRSA && o.Kind == Server {
		t.KeyUsage |= x509.KeyUsageKeyEncipherment
	}
	for _, text := range o.Purposes {
		for oid, name := range x509text.Purposes {
			if strings.EqualFold(name, strings.ReplaceAll(text, "-", "")) {
				text = oid
			}
		}
		var oid asn1.ObjectIdentifier
		parsed, err := x509.ParseOID(strings.TrimSpace(text))
		if err == nil {
			body, _ := parsed.MarshalBinary()
			der, _ := asn1.Marshal(asn1.RawValue{Tag: asn1.TagOID, Bytes: body})
			_, err = asn1.Unmarshal(der, &oid)
		}
		if err != nil {
			return fmt.Errorf("%.80q is not an extended key usage: give one name like clientAuth, or one OID like 1.3.6.1.5.5.7.3.2", text)
		}
		if name, _ := x509text.Name(oid.String()); !slices.Contains(purposesOf(t), name) {
			t.UnknownExtKeyUsage = append(t.UnknownExtKeyUsage, oid)
		}
	}
	if o.Kind == OCSP { // RFC 6960, section 4.2.2.2.1
		t.ExtraExtensions = append(t.ExtraExtensions, pkix.Extension{Id: oidOCSPNoCheck, Value: asn1.NullBytes})
	}
	if !t.IsCA && slices.Contains(purposesOf(t), "timeStamping") { // RFC 3161, section 2.3
		if len(purposesOf(t)) > 1 {
			return errors.New("a timestamp signer may have no other extended key usage; use --type timestamp, without --eku")
		}
		value, err := asn1.Marshal([]asn1.ObjectIdentifier{{1, 3, 6, 1, 5, 5, 7, 3, 8}})
		t.ExtraExtensions = append(t.ExtraExtensions, pkix.Extension{Id: oidExtKeyUsage, Critical: true, Value: value})
		return err
	}
	return nil
}

func (o Order) setPolicies(t *x509.Certificate) error {
	for _, text := range o.Policies {
		if strings.EqualFold(text, "anyPolicy") {
			text = "2.5.29.32.0"
		}
		oid, err := x509.ParseOID(strings.TrimSpace(text))
		if err != nil {
			return fmt.Errorf("%.80q is not a policy: give anyPolicy, or one OID like 1.3.6.1.4.1.32473.1", text)
		}
		if !slices.ContainsFunc(t.Policies, oid.Equal) {
			t.Policies = append(t.Policies, oid)
		}
	}
	return nil
}

func (o Order) setURLs(t *x509.Certificate) error {
	// Scripts pass an empty address for none.
	given := func(urls []string) []string {
		return slices.DeleteFunc(slices.Clone(urls), func(u string) bool { return u == "" })
	}
	t.CRLDistributionPoints, t.IssuingCertificateURL, t.OCSPServer = given(o.CRLURLs), given(o.IssuerURLs), given(o.OCSPURLs)
	for _, text := range slices.Concat(t.CRLDistributionPoints, t.IssuingCertificateURL, t.OCSPServer) {
		// An LDAP URL may leave the server to the verifier, as Active Directory's do.
		u, err := url.Parse(text)
		if err != nil || u.Scheme == "" || u.Host == "" && (u.Scheme != "ldap" || len(u.Path) < 2) || !isPlainASCII(text) {
			return fmt.Errorf("%.80q is not a whole URL in ASCII, like http://pki.example/root.crl; write a space as %%20", text)
		}
		if _, second, _ := strings.Cut(text, ","); strings.Contains(second, "://") {
			return fmt.Errorf("%.80q holds several URLs; repeat the flag for each", text)
		}
	}
	return nil
}

func isPlainASCII(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' })
}

// setNames puts o's subject and names in the place of t's, and completes them.
func (o Order) setNames(t *x509.Certificate) (notes []string, err error) {
	if o.Subject != "" || o.Kind == Root {
		var note string
		if t.RawSubject, note, err = dn.Parse(o.Subject); err != nil {
			return nil, err
		} else if note != "" {
			notes = append(notes, note)
		}
	}
	for _, name := range o.Names {
		if err := addName(t, name); err != nil {
			return nil, fault.Input(err)
		}
	}
	unnamed := len(Names(t)) == 0
	if len(dn.Fold(t.RawSubject)) == 0 && (unnamed || o.Kind == Intermediate) {
		return nil, fmt.Errorf("%w: it has no subject; give one with --subject", ErrCSRName)
	}
	if o.Kind == Server && len(t.DNSNames)+len(t.IPAddresses) == 0 {
		// TLS clients match alternative names only.
		common := append([]string{""}, dn.Values(t.RawSubject, "CN")...)
		if name := common[len(common)-1]; unnamed && addHost(t, name) {
			notes = append(notes, "the CSR has no alternative names, so its common name "+name+" is used as one")
		} else {
			notes = append(notes, "there is no host name among the alternative names, so TLS clients will match this certificate to no host")
		}
	}
	// RFC 5280, section 4.1.2.6.
	for _, address := range dn.Values(t.RawSubject, "emailAddress") {
		if slices.ContainsFunc(t.EmailAddresses, func(a string) bool { return strings.EqualFold(a, address) }) {
			continue
		}
		if len(o.Names) == 0 && isEmailAddress(address) {
			t.EmailAddresses = append(t.EmailAddresses, address)
			notes = append(notes, "the subject's email address "+address+" is made an alternative name too, as RFC 5280 asks")
		} else {
			notes = append(notes, "the subject's email address "+address+" is not among the alternative names")
		}
	}
	return notes, nil
}
