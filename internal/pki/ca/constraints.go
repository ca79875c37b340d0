package ca

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"slices"
	"strings"
)

// crypto/x509 holds only alternative names against name constraints. RFC 5280,
// section 4.2.1.10, and other verifiers apply them to the subject too.

var oidNameConstraints = asn1.ObjectIdentifier{2, 5, 29, 30}

const tagDirectoryName = 4 // in a GeneralName

type subtree struct{ Base asn1.RawValue }

// checkDirectoryNames holds a subject against issuer's directoryName constraints.
func checkDirectoryNames(subject []byte, issuer *x509.Certificate) error {
	i := slices.IndexFunc(issuer.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(oidNameConstraints) })
	name := foldName(subject)
	if i < 0 || len(name) == 0 {
		return nil
	}
	var constraints struct {
		Permitted []subtree `asn1:"optional,tag:0"`
		Excluded  []subtree `asn1:"optional,tag:1"`
	}
	if _, err := asn1.Unmarshal(issuer.Extensions[i].Value, &constraints); err != nil {
		return fmt.Errorf("%w: its name constraints cannot be read", ErrConstraint)
	}
	holds := func(base []byte) bool {
		prefix := foldName(base)
		return len(prefix) <= len(name) && slices.Equal(name[:len(prefix)], prefix)
	}
	if permitted := directoryNames(constraints.Permitted); len(permitted) > 0 && !slices.ContainsFunc(permitted, holds) {
		return fmt.Errorf("%w: the subject %q is not under a permitted name, such as %q", ErrConstraint, FormatName(subject), FormatName(permitted[0]))
	}
	if slices.ContainsFunc(directoryNames(constraints.Excluded), holds) {
		return fmt.Errorf("%w: the subject %q is under an excluded name", ErrConstraint, FormatName(subject))
	}
	return nil
}

func directoryNames(subtrees []subtree) (names [][]byte) {
	for _, s := range subtrees {
		if s.Base.Class == asn1.ClassContextSpecific && s.Base.Tag == tagDirectoryName {
			names = append(names, s.Base.Bytes)
		}
	}
	return names
}

// foldName returns the parts of a name without what verifiers ignore when they
// compare two: string types, letter case and extra spaces (RFC 5280, section 7.1).
func foldName(der []byte) []string {
	var name pkix.RDNSequence
	if _, err := asn1.Unmarshal(der, &name); err != nil {
		return []string{string(der)}
	}
	parts := make([]string, len(name))
	for i, set := range name {
		var attributes []string
		for _, a := range set {
			value := strings.Join(strings.Fields(strings.ToLower(fmt.Sprint(a.Value))), " ")
			attributes = append(attributes, fmt.Sprintf("%s=%q", a.Type, value))
		}
		slices.Sort(attributes)
		parts[i] = strings.Join(attributes, "+")
	}
	return parts
}

// withSubjectNames returns a copy of t with those names from its subject among
// its alternative names that issuer constrains: email addresses and, as OpenSSL
// has it, a common name that looks like the host name of a leaf with no other.
func withSubjectNames(t, issuer *x509.Certificate) *x509.Certificate {
	var subject pkix.RDNSequence
	_, _ = asn1.Unmarshal(t.RawSubject, &subject) // it comes from a parsed CSR
	mail := len(issuer.PermittedEmailAddresses)+len(issuer.ExcludedEmailAddresses) > 0
	host := len(issuer.PermittedDNSDomains)+len(issuer.ExcludedDNSDomains) > 0 && !t.IsCA && len(t.DNSNames) == 0
	c := *t
	for _, a := range slices.Concat(subject...) {
		switch value, _ := a.Value.(string); {
		case mail && a.Type.Equal(attributeTypes["EMAILADDRESS"].oid):
			c.EmailAddresses = append(slices.Clip(c.EmailAddresses), value)
		case host && a.Type.Equal(attributeTypes["CN"].oid) && isHostName(value) && strings.Contains(value, "."):
			c.DNSNames = append(slices.Clip(c.DNSNames), value)
		}
	}
	return &c
}
