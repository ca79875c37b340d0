package ca

import (
	"bytes"
	"cmp"
	"crypto/mldsa"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
)

// DraftCross drafts a cross-certificate, through which all that other has issued
// chains to issuer. It keeps other's subject, key, key identifier and key usage,
// and its limits and end where o sets none. o.Days may be 0.
func DraftCross(key *mldsa.PublicKey, issuer, other *x509.Certificate, o Order, now time.Time) (*Draft, error) {
	issuer, err := checkIssuer(key, issuer, x509.KeyUsageCertSign, now)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(checkKey(other.PublicKey, other.RawSubjectPublicKeyInfo), checkOther(other)); err != nil {
		return nil, err
	}
	var notes []string
	if o.PathLen == nil {
		if other.MaxPathLen > 0 || other.MaxPathLenZero {
			o.PathLen = &other.MaxPathLen
		}
		if most := issuer.MaxPathLen - 1; most >= 0 && (o.PathLen == nil || *o.PathLen > most) {
			o.PathLen, notes = &most, append(notes, fmt.Sprintf("the path length is cut to %d, to fit under the CA certificate's", most))
		}
	}
	keepsEnd := o.Days == 0
	if o.Kind = Intermediate; keepsEnd {
		o.Days = maxDays
	}
	t, _, err := o.template(&x509.Certificate{RawSubject: other.RawSubject, PublicKey: other.PublicKey}, now)
	if err != nil {
		return nil, err
	}
	if keepsEnd {
		if t.NotAfter = other.NotAfter; t.NotAfter.After(issuer.NotAfter) {
			t.NotAfter = issuer.NotAfter
		}
		if t.NotAfter.Before(now) || t.NotAfter.Before(t.NotBefore) {
			return nil, fault.Input(fmt.Errorf("the two CAs' certificates last only until %s; choose a lifetime with --days", t.NotAfter.Format(time.DateOnly)))
		}
	}
	if len(other.SubjectKeyId) > 0 {
		t.SubjectKeyId = other.SubjectKeyId
	} else {
		notes = append(notes, "the other certificate has no key identifier, so one is made from its key")
	}
	t.KeyUsage, t.EmailAddresses = cmp.Or(other.KeyUsage, caUsage), nil
	if dropped := carryExtensions(t, other, o); len(dropped) > 0 {
		notes = append(notes, "not copied from the other certificate: "+strings.Join(dropped, ", "))
	}
	if err := placeUnder(t, issuer, o, now); err != nil {
		return nil, err
	}
	return newDraft(t, issuer, notes)
}

func checkOther(other *x509.Certificate) error {
	selfSigned := bytes.Equal(other.RawSubject, other.RawIssuer) && (len(other.AuthorityKeyId) == 0 || bytes.Equal(other.AuthorityKeyId, other.SubjectKeyId))
	// A root of version 1 has no way to say that it is a CA.
	if !other.IsCA && (other.Version > 1 || !selfSigned) || other.KeyUsage != 0 && other.KeyUsage&x509.KeyUsageCertSign == 0 {
		return fmt.Errorf("%q is not a CA, so it cannot be cross-signed; use `quorate ca issue`", FormatName(other.RawSubject))
	}
	if selfSigned {
		err := other.CheckSignature(other.SignatureAlgorithm, other.RawTBSCertificate, other.Signature)
		if _, old := errors.AsType[x509.InsecureAlgorithmError](err); err != nil && !old && !errors.Is(err, x509.ErrUnsupportedAlgorithm) {
			return errors.New("the other root's signature on itself is not valid, so it was altered; get a new copy")
		}
	}
	return nil
}

// carryExtensions copies the limits and names of other that o does not replace,
// byte for byte, and names the extensions that it leaves out.
func carryExtensions(t, other *x509.Certificate, o Order) (dropped []string) {
	carried := map[string]bool{
		"2.5.29.17": true,                              // subjectAltName
		"2.5.29.30": len(o.Permit)+len(o.Exclude) == 0, // nameConstraints
		"2.5.29.32": len(o.Policies) == 0,              // certificatePolicies
		"2.5.29.36": true,                              // policyConstraints
		"2.5.29.37": len(o.Purposes) == 0,              // extendedKeyUsage
		"2.5.29.54": true,                              // inhibitAnyPolicy
	}
	madeAnew := []string{"2.5.29.14", "2.5.29.15", "2.5.29.19", "2.5.29.35"}
	for _, e := range other.Extensions {
		if oid := e.Id.String(); carried[oid] {
			t.ExtraExtensions = append(t.ExtraExtensions, e)
		} else if !slices.Contains(madeAnew, oid) {
			dropped = append(dropped, extensionName(e))
		}
	}
	return dropped
}
