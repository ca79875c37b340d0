// Package ca is a small certificate authority for an offline root: it makes
// certificates and CRLs by RFC 5280 and RFC 9881 with any ML-DSA crypto.Signer,
// and keeps a record of them. See docs/ca.md.
//
// Every check runs before the key is asked to sign, and a certificate is in
// the record before then too.
package ca

import (
	"cmp"
	"crypto"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/pki/dn"
	"github.com/quorate/quorate/internal/pki/tbs"
)

// Kind is what a certificate is for.
type Kind string

// The kinds. Only DraftRoot makes a Root.
const (
	Root         Kind = "root"
	Intermediate Kind = "intermediate"
	Server       Kind = "server"
	Client       Kind = "client"
	CodeSigning  Kind = "code-signing"
	OCSP         Kind = "ocsp"
	Timestamp    Kind = "timestamp"
)

// Kinds are those that DraftFromCSR makes.
var Kinds = []string{string(Server), string(Client), string(CodeSigning), string(OCSP), string(Timestamp), string(Intermediate)}

var purposes = map[Kind]x509.ExtKeyUsage{
	Server:      x509.ExtKeyUsageServerAuth,
	Client:      x509.ExtKeyUsageClientAuth,
	CodeSigning: x509.ExtKeyUsageCodeSigning,
	OCSP:        x509.ExtKeyUsageOCSPSigning,
	Timestamp:   x509.ExtKeyUsageTimeStamping,
}

// DefaultDays is how long a certificate is valid if nobody chose. An OCSP
// responder's is short, since verifiers do not check whether it is revoked.
func (k Kind) DefaultDays() int {
	return cmp.Or(map[Kind]int{Root: 7305, Intermediate: 1826, OCSP: 90}[k], 365)
}

// ParseKind reads one of Kinds.
func ParseKind(name string) (Kind, error) {
	if lower := strings.ToLower(name); slices.Contains(Kinds, lower) {
		return Kind(lower), nil
	}
	return "", fault.Input(fmt.Errorf("%q is not a type of certificate: use %s", name, strings.Join(Kinds, ", ")))
}

func kindOf(c *x509.Certificate) Kind {
	for kind, purpose := range purposes {
		if !c.IsCA && len(c.ExtKeyUsage) > 0 && c.ExtKeyUsage[0] == purpose {
			return kind
		}
	}
	switch {
	case !c.IsCA:
		return "other"
	case slices.Equal(c.RawIssuer, c.RawSubject) && (len(c.AuthorityKeyId) == 0 || slices.Equal(c.AuthorityKeyId, c.SubjectKeyId)):
		return Root
	}
	return Intermediate
}

const (
	// caUsage holds digitalSignature so that a CA's key can also sign CMS.
	caUsage = x509.KeyUsageCertSign | x509.KeyUsageCRLSign | x509.KeyUsageDigitalSignature

	// backdate lets verifiers whose clocks are slow accept what is new.
	backdate = 5 * time.Minute

	maxDays = 36500
)

// A Draft is a certificate that has passed every check, and lacks only its signature.
type Draft struct {
	*x509.Certificate
	// Notes say where it differs from what was asked for.
	Notes []string
}

// DraftRoot drafts a self-signed root.
func DraftRoot(key *mldsa.PublicKey, o Order, now time.Time) (*Draft, error) {
	o.Kind = Root
	t, notes, err := o.template(&x509.Certificate{PublicKey: key}, now)
	if err != nil {
		return nil, err
	}
	t.AuthorityKeyId = t.SubjectKeyId // for tools that cannot verify ML-DSA, and so tell that it is self-signed
	return newDraft(t, t, notes)
}

func newDraft(t, issuer *x509.Certificate, notes []string) (*Draft, error) {
	body, err := tbs.Of(issuer.PublicKey, func(s crypto.Signer) ([]byte, error) {
		return x509.CreateCertificate(rand.Reader, t, issuer, t.PublicKey, s)
	})
	if err != nil {
		return nil, fault.Input(err)
	}
	c, err := tbs.Certificate(body)
	if err != nil {
		return nil, fault.Input(err)
	}
	return &Draft{c, notes}, nil
}

// Authority is a CA's key and its record.
type Authority struct {
	Signer crypto.Signer
	Record *Record
}

func after(now time.Time, days int) (time.Time, error) {
	if days < 1 || days > maxDays {
		return now, fault.Input(fmt.Errorf("the number of days must be from 1 to %d", maxDays))
	}
	return now.UTC().AddDate(0, 0, days).Truncate(time.Second), nil
}

// Sign records its intent, has the certificate signed, and records that.
// The record is not locked meanwhile, since approvals can take days.
func (a *Authority) Sign(d *Draft) (*x509.Certificate, error) {
	if err := a.Record.intend(d); err != nil {
		return nil, err
	}
	signature, err := a.Signer.Sign(rand.Reader, d.RawTBSCertificate, crypto.Hash(0))
	if err != nil {
		return nil, err
	}
	return a.Record.Complete(d.RawTBSCertificate, signature)
}

// FormatName writes the DER of a name as RFC 4514 has it.
func FormatName(der []byte) string { return dn.Format(der) }

// KeyID returns a key's identifier: the first 160 bits of the SHA-256 of its
// subjectPublicKey (RFC 7093, section 2, method 1).
func KeyID(key crypto.PublicKey) ([]byte, error) {
	der, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return nil, err
	}
	var info struct {
		Algorithm pkix.AlgorithmIdentifier
		Key       asn1.BitString
	}
	if _, err := asn1.Unmarshal(der, &info); err != nil {
		return nil, err
	}
	sum := sha256.Sum256(info.Key.Bytes)
	return sum[:20], nil
}
