// Package ca is a small certificate authority for an offline root: it makes
// certificates and CRLs by RFC 5280 and RFC 9881 with any ML-DSA crypto.Signer,
// and keeps a record of them. See docs/ca.md.
//
// Every check runs before the key is asked to sign, and a certificate is in
// the record before a caller sees it.
package ca

import (
	"crypto"
	"crypto/mldsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
)

// Kind is what a certificate is for.
type Kind string

// The kinds. Only Init makes a Root.
const (
	Root         Kind = "root"
	Intermediate Kind = "intermediate"
	Server       Kind = "server"
	Client       Kind = "client"
	CodeSigning  Kind = "code-signing"
)

// Kinds are those that Issue makes.
var Kinds = []string{string(Server), string(Client), string(CodeSigning), string(Intermediate)}

var purposes = map[Kind]x509.ExtKeyUsage{
	Server:      x509.ExtKeyUsageServerAuth,
	Client:      x509.ExtKeyUsageClientAuth,
	CodeSigning: x509.ExtKeyUsageCodeSigning,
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
		if !c.IsCA && slices.Contains(c.ExtKeyUsage, purpose) {
			return kind
		}
	}
	switch {
	case !c.IsCA:
		return "other"
	case len(c.AuthorityKeyId) == 0 || slices.Equal(c.AuthorityKeyId, c.SubjectKeyId):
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

// Authority is a CA's key and its record.
type Authority struct {
	Signer crypto.Signer
	Record *Record
}

// Init makes and records a self-signed root, valid for days from now.
func (a *Authority) Init(subject []byte, days int, now time.Time) (*x509.Certificate, error) {
	key, err := a.key()
	if err != nil {
		return nil, err
	}
	template, err := newTemplate(subject, key, days, now)
	if err != nil {
		return nil, err
	}
	template.IsCA, template.MaxPathLen, template.KeyUsage = true, -1, caUsage
	return a.sign(template, template)
}

func (a *Authority) key() (*mldsa.PublicKey, error) {
	key, ok := a.Signer.Public().(*mldsa.PublicKey)
	if !ok {
		return nil, errors.New("the CA's key is not an ML-DSA key")
	}
	return key, nil
}

func newTemplate(subject []byte, key crypto.PublicKey, days int, now time.Time) (*x509.Certificate, error) {
	notAfter, err := after(now, days)
	if err != nil {
		return nil, err
	}
	keyID, err := KeyID(key)
	if err != nil {
		return nil, err
	}
	// A positive serial of exactly 20 octets, with 158 random bits.
	serial := make([]byte, 20)
	_, _ = rand.Read(serial)
	serial[0] = serial[0]&0x3f | 0x40
	return &x509.Certificate{
		SerialNumber: new(big.Int).SetBytes(serial),
		RawSubject:   subject, PublicKey: key, SubjectKeyId: keyID,
		NotBefore: now.Add(-backdate), NotAfter: notAfter,
		BasicConstraintsValid: true,
	}, nil
}

func after(now time.Time, days int) (time.Time, error) {
	if days < 1 || days > maxDays {
		return now, fault.Input(fmt.Errorf("the number of days must be from 1 to %d", maxDays))
	}
	return now.UTC().AddDate(0, 0, days).Truncate(time.Second), nil
}

// sign makes sure of the record, has the certificate signed, and records it.
// The record is not locked meanwhile, since approvals can take days.
func (a *Authority) sign(template, issuer *x509.Certificate) (*x509.Certificate, error) {
	if err := a.Record.prepare(); err != nil {
		return nil, err
	}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer, template.PublicKey, a.Signer)
	if err != nil {
		return nil, err
	}
	c, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	if err := a.Record.add(c); err != nil {
		return nil, fmt.Errorf("the certificate is withheld, since it could not be recorded: %w", err)
	}
	return c, nil
}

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
