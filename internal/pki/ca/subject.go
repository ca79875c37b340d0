package ca

import (
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/quorate/quorate/internal/base/fault"
)

// attributeType is a part of a name, with its string type and its upper bound
// (RFC 5280, appendix A).
type attributeType struct {
	oid       asn1.ObjectIdentifier
	tag, most int
}

var attributeTypes = map[string]attributeType{
	"CN":           {asn1.ObjectIdentifier{2, 5, 4, 3}, asn1.TagUTF8String, 64},
	"SERIALNUMBER": {asn1.ObjectIdentifier{2, 5, 4, 5}, asn1.TagPrintableString, 64},
	"C":            {asn1.ObjectIdentifier{2, 5, 4, 6}, asn1.TagPrintableString, 2},
	"L":            {asn1.ObjectIdentifier{2, 5, 4, 7}, asn1.TagUTF8String, 128},
	"ST":           {asn1.ObjectIdentifier{2, 5, 4, 8}, asn1.TagUTF8String, 128},
	"STREET":       {asn1.ObjectIdentifier{2, 5, 4, 9}, asn1.TagUTF8String, 128},
	"O":            {asn1.ObjectIdentifier{2, 5, 4, 10}, asn1.TagUTF8String, 64},
	"OU":           {asn1.ObjectIdentifier{2, 5, 4, 11}, asn1.TagUTF8String, 64},
	"POSTALCODE":   {asn1.ObjectIdentifier{2, 5, 4, 17}, asn1.TagUTF8String, 40},
	"EMAILADDRESS": {asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 1}, asn1.TagIA5String, 255},
	"DC":           {asn1.ObjectIdentifier{0, 9, 2342, 19200300, 100, 1, 25}, asn1.TagIA5String, 63},
}

var (
	printable = regexp.MustCompile(`^[A-Za-z0-9 '()+,./:=?-]*$`)
	country   = regexp.MustCompile(`^[A-Z]{2}$`)
	escape    = regexp.MustCompile(`(?s)\\([0-9A-Fa-f]{2}|.)`)
)

// ParseSubject returns the DER of a name written as RFC 4514 has it, such as
// "CN=Root,O=Example", or as OpenSSL takes it, such as "/O=Example/CN=Root".
func ParseSubject(text string) ([]byte, error) {
	text, slashed := strings.CutPrefix(strings.TrimSpace(text), "/")
	separator := byte(',')
	if slashed {
		separator = '/'
	}
	var name pkix.RDNSequence
	for _, part := range splitUnescaped(text, separator) {
		attribute, err := parseAttribute(part)
		if err != nil {
			return nil, fault.Input(fmt.Errorf(`cannot use the subject: %w; write it like "CN=Example Root,O=Example\, Inc.,C=US"`, err))
		}
		name = append(name, pkix.RelativeDistinguishedNameSET{attribute})
	}
	if !slashed {
		slices.Reverse(name)
	}
	return asn1.Marshal(name)
}

func splitUnescaped(text string, separator byte) []string {
	var parts []string
	start := 0
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case separator:
			parts, start = append(parts, text[start:i]), i+1
		}
	}
	return append(parts, text[start:])
}

func parseAttribute(part string) (pkix.AttributeTypeAndValue, error) {
	label, value, found := strings.Cut(part, "=")
	label = strings.ToUpper(strings.TrimSpace(label))
	value = escape.ReplaceAllStringFunc(strings.TrimSpace(value), func(e string) string {
		if b, err := hex.DecodeString(e[1:]); err == nil {
			return string(b)
		}
		return e[1:]
	})
	t, known := attributeTypes[label]
	var err error
	switch {
	case !found || value == "":
		err = fmt.Errorf("%.80q is not of the form TYPE=VALUE", part)
	case !known:
		err = fmt.Errorf("%.40q is not one of %s", label, strings.Join(slices.Sorted(maps.Keys(attributeTypes)), ", "))
	case label == "C" && !country.MatchString(value):
		err = errors.New("a country is two capital letters")
	case utf8.RuneCountInString(value) > t.most:
		err = fmt.Errorf("%s has more than %d characters", label, t.most)
	case !utf8.ValidString(value), strings.ContainsFunc(value, unicode.IsControl),
		t.tag == asn1.TagPrintableString && !printable.MatchString(value),
		t.tag == asn1.TagIA5String && utf8.RuneCountInString(value) != len(value):
		err = fmt.Errorf("%s has a character that it cannot hold", label)
	}
	return pkix.AttributeTypeAndValue{Type: t.oid, Value: asn1.RawValue{Tag: t.tag, Bytes: []byte(value)}}, err
}

// FormatName writes the DER of a name as RFC 4514 has it.
func FormatName(der []byte) string {
	var name pkix.RDNSequence
	if _, err := asn1.Unmarshal(der, &name); err != nil {
		return "#" + hex.EncodeToString(der)
	}
	return name.String()
}
