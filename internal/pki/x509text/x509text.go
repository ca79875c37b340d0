// Package x509text puts the parts of certificates into words. What it returns
// may hold any character that the certificate does.
package x509text

import (
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"net"
	"strings"

	"github.com/quorate/quorate/internal/pki/dn"
)

// Purposes are the extended key usages that have a name.
var Purposes = map[string]string{
	"2.5.29.37.0": "anyExtendedKeyUsage", "1.3.6.1.5.5.7.3.1": "serverAuth", "1.3.6.1.5.5.7.3.2": "clientAuth",
	"1.3.6.1.5.5.7.3.3": "codeSigning", "1.3.6.1.5.5.7.3.4": "emailProtection", "1.3.6.1.5.5.7.3.8": "timeStamping",
	"1.3.6.1.5.5.7.3.9": "OCSPSigning", "1.3.6.1.5.5.7.3.17": "ipsecIKE", "1.3.6.1.5.5.7.3.36": "documentSigning",
	"1.3.6.1.5.2.3.4": "pkinitClientAuth", "1.3.6.1.5.2.3.5": "pkinitKDC", "1.3.6.1.4.1.311.20.2.2": "msSmartcardLogin",
}

var names = map[string]string{
	// Extensions.
	"2.5.29.9": "subjectDirectoryAttributes", "2.5.29.14": "subjectKeyIdentifier", "2.5.29.15": "keyUsage",
	"2.5.29.16": "privateKeyUsagePeriod", "2.5.29.17": "subjectAltName", "2.5.29.18": "issuerAltName",
	"2.5.29.19": "basicConstraints", "2.5.29.20": "cRLNumber", "2.5.29.21": "reasonCode", "2.5.29.24": "invalidityDate",
	"2.5.29.27": "deltaCRLIndicator", "2.5.29.28": "issuingDistributionPoint", "2.5.29.29": "certificateIssuer",
	"2.5.29.30": "nameConstraints", "2.5.29.31": "cRLDistributionPoints", "2.5.29.32": "certificatePolicies",
	"2.5.29.33": "policyMappings", "2.5.29.35": "authorityKeyIdentifier", "2.5.29.36": "policyConstraints",
	"2.5.29.37": "extendedKeyUsage", "2.5.29.46": "freshestCRL", "2.5.29.54": "inhibitAnyPolicy",
	"1.3.6.1.5.5.7.1.1": "authorityInfoAccess", "1.3.6.1.5.5.7.1.11": "subjectInfoAccess", "1.3.6.1.5.5.7.1.24": "tlsFeature",
	"1.3.6.1.5.5.7.48.1.5": "ocspNoCheck", "1.3.6.1.4.1.11129.2.4.2": "signedCertificateTimestamps",
	"1.3.6.1.4.1.11129.2.4.3": "precertificatePoison", "1.2.840.113549.1.9.15": "smimeCapabilities",
	"2.16.840.1.113730.1.1": "netscapeCertType", "2.16.840.1.113730.1.13": "netscapeComment",
	"1.3.6.1.4.1.311.20.2": "msTemplateName", "1.3.6.1.4.1.311.21.1": "msCAVersion", "1.3.6.1.4.1.311.21.7": "msTemplate",
	"1.3.6.1.4.1.311.21.10": "msApplicationPolicies", "1.3.6.1.4.1.311.25.2": "msSecurityIdentifier",
	// What extensions hold.
	"2.5.29.32.0": "anyPolicy", "1.3.6.1.5.5.7.2.1": "cps", "1.3.6.1.5.5.7.2.2": "userNotice", "1.3.6.1.5.5.7.48.1": "ocsp",
	"1.3.6.1.5.5.7.48.2": "caIssuers", "1.3.6.1.5.5.7.48.5": "caRepository", "1.3.6.1.4.1.311.20.2.3": "UPN",
	"2.23.140.1.2.1": "domain-validated", "2.23.140.1.2.2": "organization-validated", "2.23.140.1.1": "extended-validation",
	// The attributes of CSRs.
	"1.2.840.113549.1.9.2": "unstructuredName", "1.2.840.113549.1.9.7": "challengePassword", "1.2.840.113549.1.9.20": "friendlyName",
	"1.3.6.1.4.1.311.13.2.1": "msEnrollmentNameValuePair", "1.3.6.1.4.1.311.13.2.2": "msKeyProvider",
	"1.3.6.1.4.1.311.13.2.3": "msOSVersion", "1.3.6.1.4.1.311.21.20": "msClientInformation",
}

// Name returns the name of a dotted OID, or else the OID and false.
func Name(oid string) (name string, known bool) {
	if name = names[oid] + Purposes[oid]; name == "" {
		return oid, false
	}
	return name, true
}

// GeneralName describes one name of RFC 5280, section 4.2.1.6.
func GeneralName(n asn1.RawValue) (label, value string) {
	if n.Class == asn1.ClassContextSpecific {
		switch half := len(n.Bytes) / 2; {
		case n.Tag == 1:
			return "Email address", string(n.Bytes)
		case n.Tag == 2:
			return "DNS name", string(n.Bytes)
		case n.Tag == 4:
			return "Directory name", dn.Format(n.Bytes)
		case n.Tag == 6:
			return "URI", string(n.Bytes)
		case n.Tag == 7 && (half == net.IPv4len || half == net.IPv6len): // in a constraint
			return "IP range", (&net.IPNet{IP: n.Bytes[:half], Mask: n.Bytes[half:]}).String()
		case n.Tag == 7:
			return "IP address", net.IP(n.Bytes).String()
		}
	}
	if n.IsCompound {
		return "Other name", Outline(n.Bytes)
	}
	return "Other name", Outline(n.FullBytes)
}

// Outline writes any DER with its text, numbers and OIDs legible, and the rest
// in hexadecimal. It leaves nothing out.
func Outline(der []byte) string { return outline(der, 12) }

func outline(der []byte, depth int) string {
	var parts []string
	for len(der) > 0 {
		var v asn1.RawValue
		rest, err := asn1.Unmarshal(der, &v)
		if err != nil || depth == 0 {
			parts = append(parts, fmt.Sprintf("%x", der))
			break
		}
		part := leaf(v)
		if v.IsCompound {
			part = "{" + outline(v.Bytes, depth-1) + "}"
		}
		if v.Class != asn1.ClassUniversal {
			part = fmt.Sprintf("[%d]%s", v.Tag, part)
		}
		parts, der = append(parts, part), rest
	}
	return strings.Join(parts, " ")
}

func leaf(v asn1.RawValue) string {
	if v.IsCompound {
		return ""
	}
	var oid x509.OID
	var number int64
	var text string
	if v.Class == asn1.ClassUniversal && v.Tag == asn1.TagOID && len(v.Bytes) <= 64 && oid.UnmarshalBinary(v.Bytes) == nil {
		name, _ := Name(oid.String())
		return name
	} else if _, err := asn1.Unmarshal(v.FullBytes, &number); err == nil {
		return fmt.Sprint(number)
	} else if _, err := asn1.Unmarshal(v.FullBytes, &text); err == nil {
		return fmt.Sprintf("%q", text)
	} else if v.Class == asn1.ClassUniversal && v.Tag == asn1.TagNull && len(v.Bytes) == 0 {
		return "null"
	} else if text = string(v.Bytes); len(text) > 1 && !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return fmt.Sprintf("%q", text)
	}
	return fmt.Sprintf("0x%x", v.Bytes)
}
