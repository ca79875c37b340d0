package ca

import (
	"crypto/rand"
	"crypto/x509"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
)

// Reason is a CRLReason of RFC 5280, section 5.3.1.
type Reason uint8

// reasons leaves out certificateHold and removeFromCRL: revocation is final.
var reasons = []string{
	0: "unspecified", 1: "key-compromise", 2: "ca-compromise", 3: "affiliation-changed",
	4: "superseded", 5: "cessation-of-operation", 9: "privilege-withdrawn",
}

// Reasons lists the names of the reasons.
func Reasons() []string {
	return slices.DeleteFunc(slices.Clone(reasons), func(name string) bool { return name == "" })
}

// ParseReason reads one of Reasons, or its spelling in the RFC.
func ParseReason(text string) (Reason, error) {
	for code, name := range reasons {
		if name != "" && strings.EqualFold(strings.ReplaceAll(name, "-", ""), strings.ReplaceAll(text, "-", "")) {
			return Reason(code), nil
		}
	}
	return 0, fault.Input(fmt.Errorf("%q is not a reason: use %s", text, strings.Join(Reasons(), ", ")))
}

func (r Reason) String() string {
	if int(r) < len(reasons) && reasons[r] != "" {
		return reasons[r]
	}
	return fmt.Sprintf("reason %d", uint8(r))
}

// CRL is a signed list of revoked certificates.
type CRL struct {
	DER        []byte    `json:"-"`
	Number     uint64    `json:"number"`
	Entries    int       `json:"entries"`
	NextUpdate time.Time `json:"next_update"`
}

// CRL signs a list of everything that the record has as revoked. The next one
// is due in days. A number is spent before signing, so no two lists share one;
// it is at least minNumber, for a CA that made lists elsewhere before.
func (a *Authority) CRL(issuer *x509.Certificate, days int, minNumber uint64, now time.Time) (*CRL, error) {
	issuer, err := checkIssuer(a.Record.Key, issuer, x509.KeyUsageCRLSign, now)
	if err != nil {
		return nil, err
	}
	next, err := after(now, days)
	if err != nil {
		return nil, err
	}
	number, entries, err := a.Record.nextCRL(minNumber)
	if err != nil {
		return nil, err
	}
	// Backdated, but not to before a revocation that it reports.
	thisUpdate := now.Add(-backdate)
	for _, e := range entries {
		if e.RevocationTime.After(thisUpdate) && !e.RevocationTime.After(now) {
			thisUpdate = e.RevocationTime
		}
	}
	der, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: new(big.Int).SetUint64(number), ThisUpdate: thisUpdate, NextUpdate: next, RevokedCertificateEntries: entries,
	}, issuer, a.Signer)
	if err != nil {
		return nil, err
	}
	return &CRL{DER: der, Number: number, Entries: len(entries), NextUpdate: next}, nil
}
