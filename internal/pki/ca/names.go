package ca

import (
	"crypto/x509"
	"fmt"
	"net"
	"net/mail"
	"net/url"
	"regexp"
	"strings"
)

var (
	// hostName is the preferred name syntax of RFC 5280, section 4.2.1.6, with an
	// optional wildcard, and the underscores that private networks use.
	hostName = regexp.MustCompile(`^(\*\.)?(\w([\w-]{0,61}\w)?\.)*\w([\w-]{0,61}\w)?$`)
	// dottedNumbers is an IP address, or a mistyped one.
	dottedNumbers = regexp.MustCompile(`^\d+(\.\d+)+$`)
)

func isHostName(name string) bool {
	return len(name) <= 253 && hostName.MatchString(name) && !dottedNumbers.MatchString(name)
}

func isEmailAddress(name string) bool {
	address, err := mail.ParseAddress(name)
	return err == nil && address.Address == name && isPlainASCII(name)
}

// addHost adds an IP address or a host name, and reports whether name is one.
func addHost(t *x509.Certificate, name string) bool {
	if ip := net.ParseIP(name); ip != nil {
		t.IPAddresses = append(t.IPAddresses, ip)
	} else if isHostName(name) {
		t.DNSNames = append(t.DNSNames, name)
	} else {
		return false
	}
	return true
}

// addName adds an alternative name, whose form may be given first, as in dns:NAME.
func addName(t *x509.Certificate, text string) error {
	form, name, _ := strings.Cut(text, ":")
	if form = strings.ToLower(form); form != "dns" && form != "ip" && form != "email" && form != "uri" {
		form, name = "", text
	}
	uri, err := url.Parse(name)
	isURI := err == nil && isPlainASCII(name) && (uri.Scheme != "" && uri.Host != "" || uri.Scheme == "urn" || form == "uri" && uri.Opaque != "")
	switch isIP := net.ParseIP(name) != nil; {
	case (form == "" || form == "ip" && isIP || form == "dns" && !isIP) && addHost(t, name):
	case (form == "" || form == "uri") && isURI:
		t.URIs = append(t.URIs, uri)
	case (form == "" || form == "email") && isEmailAddress(name):
		t.EmailAddresses = append(t.EmailAddresses, name)
	default:
		return fmt.Errorf("%.80q is not a host name (in ASCII), an IP address, an email address or a URI", text)
	}
	return nil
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
