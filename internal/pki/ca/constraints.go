package ca

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/quorate/quorate/internal/pki/dn"
)

// crypto/x509 holds only alternative names against name constraints. RFC 5280,
// section 4.2.1.10, and other verifiers apply them to the subject too.

var oidNameConstraints = asn1.ObjectIdentifier{2, 5, 29, 30}

const tagDirectoryName = 4 // in a GeneralName

type subtree struct{ Base asn1.RawValue }

// checkDirectoryNames holds a subject against issuer's directoryName constraints.
func checkDirectoryNames(subject []byte, issuer *x509.Certificate) error {
	i := slices.IndexFunc(issuer.Extensions, func(e pkix.Extension) bool { return e.Id.Equal(oidNameConstraints) })
	name := dn.Fold(subject)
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
		prefix := dn.Fold(base)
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

// withSubjectNames returns a copy of t with those names from its subject among
// its alternative names that issuer constrains: email addresses and, as OpenSSL
// has it, a common name that looks like the host name of a leaf with no other.
func withSubjectNames(t, issuer *x509.Certificate) *x509.Certificate {
	c := *t
	if len(issuer.PermittedEmailAddresses)+len(issuer.ExcludedEmailAddresses) > 0 {
		c.EmailAddresses = slices.Concat(t.EmailAddresses, dn.Values(t.RawSubject, "emailAddress"))
	}
	if len(issuer.PermittedDNSDomains)+len(issuer.ExcludedDNSDomains) > 0 && !t.IsCA && len(t.DNSNames) == 0 {
		c.DNSNames = slices.DeleteFunc(dn.Values(t.RawSubject, "CN"), func(name string) bool {
			return !isHostName(name) || !strings.Contains(name, ".")
		})
	}
	return &c
}

// constrain adds name constraints, each written as FORM:NAME, to the four lists.
func constrain(texts []string, hosts, emails, uris *[]string, ranges *[]*net.IPNet) error {
	for _, text := range texts {
		form, name, _ := strings.Cut(text, ":")
		name = strings.TrimSpace(name)
		domain := strings.TrimPrefix(name, ".")
		isDomain := isHostName(domain) && !strings.HasPrefix(domain, "*")
		var want string
		switch form = strings.ToLower(strings.TrimSpace(form)); {
		case form == "dns" && isDomain:
			*hosts = append(*hosts, strings.ToLower(name))
		case form == "dns":
			want = "a domain in ASCII, like dns:example.com, which covers the names under it too"
		case form == "email" && (isDomain || isEmailAddress(name)):
			*emails = append(*emails, name)
		case form == "email":
			want = "an address, a host like email:example.com, or email:.example.com for the hosts under it"
		case form == "uri" && isDomain:
			*uris = append(*uris, strings.ToLower(name))
		case form == "uri":
			want = "a host like uri:example.com, or uri:.example.com for the hosts under it"
		case form == "ip" && parseRange(name) != nil:
			*ranges = append(*ranges, parseRange(name))
		case form == "ip":
			want = "an address, or a range by its first address, like ip:10.0.0.0/8"
		default:
			want = "dns:, ip:, email: or uri:, and then the name"
		}
		if want != "" {
			return fmt.Errorf("%.80q is not a name constraint: give %s", text, want)
		}
	}
	return nil
}

// parseRange reads an address, alone or with a prefix length or a mask.
func parseRange(text string) *net.IPNet {
	first, size, ranged := strings.Cut(text, "/")
	address, err := netip.ParseAddr(first)
	if err != nil || address.Zone() != "" || address.Is4In6() {
		return nil
	}
	if !ranged {
		size = strconv.Itoa(address.BitLen())
	} else if mask, err := netip.ParseAddr(size); err == nil {
		if ones, bits := net.IPMask(mask.AsSlice()).Size(); bits == address.BitLen() {
			size = strconv.Itoa(ones)
		}
	}
	prefix, err := netip.ParsePrefix(first + "/" + size)
	if err != nil || prefix != prefix.Masked() {
		return nil
	}
	return &net.IPNet{IP: address.AsSlice(), Mask: net.CIDRMask(prefix.Bits(), address.BitLen())}
}
