// Package dn reads distinguished names as people write them, and prints and
// compares their DER. See docs/ca.md.
package dn

import (
	"encoding/asn1"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

type attribute struct {
	Type  asn1.ObjectIdentifier
	Value asn1.RawValue
}

// partSET is one part of a name. encoding/asn1 goes by the suffix.
type partSET []attribute

// attributeType has its string type and upper bound from RFC 5280, appendix A.
type attributeType struct {
	labels    []string // the first is the one printed
	oid       asn1.ObjectIdentifier
	tag, most int
}

const (
	utf8Tag, printableTag, ia5Tag = asn1.TagUTF8String, asn1.TagPrintableString, asn1.TagIA5String

	universalTag = 28
	unbounded    = 1024
)

func x520(n int) asn1.ObjectIdentifier { return asn1.ObjectIdentifier{2, 5, 4, n} }

var attributeTypes = []attributeType{
	{[]string{"CN", "commonName"}, x520(3), utf8Tag, 64},
	{[]string{"O", "organizationName"}, x520(10), utf8Tag, 64},
	{[]string{"OU", "organizationalUnitName"}, x520(11), utf8Tag, 64},
	{[]string{"C", "countryName"}, x520(6), printableTag, 2},
	{[]string{"ST", "S", "stateOrProvinceName"}, x520(8), utf8Tag, 128},
	{[]string{"L", "localityName"}, x520(7), utf8Tag, 128},
	{[]string{"STREET", "streetAddress"}, x520(9), utf8Tag, 128},
	{[]string{"POSTALCODE"}, x520(17), utf8Tag, 40},
	{[]string{"SERIALNUMBER"}, x520(5), printableTag, 64},
	{[]string{"emailAddress", "E", "email"}, asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 1}, ia5Tag, 255},
	{[]string{"DC", "domainComponent"}, asn1.ObjectIdentifier{0, 9, 2342, 19200300, 100, 1, 25}, ia5Tag, 63},
	{[]string{"UID", "userId"}, asn1.ObjectIdentifier{0, 9, 2342, 19200300, 100, 1, 1}, utf8Tag, 256},
	{[]string{"SN", "surname"}, x520(4), utf8Tag, unbounded},
	{[]string{"GN", "G", "givenName"}, x520(42), utf8Tag, unbounded},
	{[]string{"title", "T"}, x520(12), utf8Tag, 64},
	{[]string{"initials", "I"}, x520(43), utf8Tag, unbounded},
	{[]string{"generationQualifier"}, x520(44), utf8Tag, unbounded},
	{[]string{"dnQualifier"}, x520(46), printableTag, unbounded},
	{[]string{"pseudonym"}, x520(65), utf8Tag, 128},
	{[]string{"description"}, x520(13), utf8Tag, unbounded},
	{[]string{"businessCategory"}, x520(15), utf8Tag, 128},
	{[]string{"organizationIdentifier"}, x520(97), utf8Tag, unbounded},
	{[]string{"unstructuredName"}, asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 2}, ia5Tag, 255},
	{[]string{"jurisdictionL"}, asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 311, 60, 2, 1, 1}, utf8Tag, 128},
	{[]string{"jurisdictionST"}, asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 311, 60, 2, 1, 2}, utf8Tag, 128},
	{[]string{"jurisdictionC"}, asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 311, 60, 2, 1, 3}, printableTag, 2},
}

func typeOf(oid asn1.ObjectIdentifier) attributeType {
	if i := slices.IndexFunc(attributeTypes, func(t attributeType) bool { return t.oid.Equal(oid) }); i >= 0 {
		return attributeTypes[i]
	}
	return attributeType{[]string{oid.String()}, oid, utf8Tag, unbounded}
}

var printable = regexp.MustCompile(`^[A-Za-z0-9 '()+,./:=?-]*$`)

// holds reports whether a string of the type tag can hold text.
func holds(tag int, text string) bool {
	return utf8.ValidString(text) && (tag != printableTag || printable.MatchString(text)) &&
		(tag != ia5Tag || utf8.RuneCountInString(text) == len(text))
}

// text returns the value, if it is a string.
func (a attribute) text() (text string, ok bool) {
	switch v := a.Value; {
	case v.Class != asn1.ClassUniversal || v.IsCompound:
		return "", false
	case v.Tag == printableTag || v.Tag == ia5Tag: // often with characters that they may not hold
		return string(v.Bytes), utf8.Valid(v.Bytes)
	case v.Tag == universalTag && len(v.Bytes)%4 == 0:
		var runes []rune
		for point := range slices.Chunk(v.Bytes, 4) {
			runes = append(runes, rune(binary.BigEndian.Uint32(point)))
		}
		return string(runes), !slices.ContainsFunc(runes, func(r rune) bool { return !utf8.ValidRune(r) })
	}
	_, err := asn1.Unmarshal(a.Value.FullBytes, &text)
	return text, err == nil
}

func decode(der []byte) (name []partSET, ok bool) {
	rest, err := asn1.Unmarshal(der, &name)
	return name, err == nil && len(rest) == 0
}

var special = regexp.MustCompile(`[,+"\\<>;]|^[ #]| $`)

// Format writes a name as RFC 4514 has it, in a form that Parse reads.
func Format(der []byte) string {
	name, ok := decode(der)
	if !ok {
		return "#" + hex.EncodeToString(der)
	}
	var parts []string
	for _, part := range slices.Backward(name) {
		var values []string
		for _, a := range part {
			value := "#" + hex.EncodeToString(a.Value.FullBytes)
			if text, ok := a.text(); ok {
				if value = special.ReplaceAllString(text, `\$0`); nextType.MatchString(value) {
					value = strings.ReplaceAll(value, "=", `\=`)
				}
			}
			values = append(values, typeOf(a.Type).labels[0]+"="+value)
		}
		parts = append(parts, strings.Join(values, "+"))
	}
	return strings.Join(parts, ",")
}

// Values returns the strings in a name whose type is printed as label.
func Values(der []byte, label string) (values []string) {
	name, _ := decode(der)
	for _, a := range slices.Concat(name...) {
		if text, ok := a.text(); ok && typeOf(a.Type).labels[0] == label {
			values = append(values, text)
		}
	}
	return values
}

// Fold returns the parts of a name without what verifiers ignore when they
// compare two: string types, letter case and extra spaces (RFC 5280, section 7.1).
func Fold(der []byte) []string {
	name, ok := decode(der)
	if !ok {
		return []string{string(der)}
	}
	parts := make([]string, len(name))
	for i, part := range name {
		var values []string
		for _, a := range part {
			text, ok := a.text()
			if !ok {
				text = hex.EncodeToString(a.Value.FullBytes)
			}
			values = append(values, fmt.Sprintf("%s=%q", a.Type, strings.Join(strings.Fields(strings.ToLower(norm.NFKC.String(text))), " ")))
		}
		slices.Sort(values)
		parts[i] = strings.Join(values, "+")
	}
	return parts
}

// Repair gives another string type to each value that verifiers would refuse in
// the one it has, and says so. A sound name keeps its bytes.
func Repair(der []byte) (repaired []byte, notes []string, err error) {
	name, ok := decode(der)
	if !ok {
		return nil, nil, errors.New("its subject is not a well-formed name")
	}
	for _, part := range name {
		for i, a := range part {
			text, ok := a.text()
			if !ok || a.Value.Tag != universalTag && holds(a.Value.Tag, text) {
				continue
			}
			t := typeOf(a.Type)
			if !holds(t.tag, text) {
				return nil, nil, fmt.Errorf("its subject's %s, %.80q, has a character that it cannot hold", t.labels[0], text)
			}
			part[i].Value = asn1.RawValue{Tag: t.tag, Bytes: []byte(text)}
			notes = append(notes, fmt.Sprintf("the subject's %s, %.80q, came in a string type that does not suit it, and is encoded anew", t.labels[0], text))
		}
	}
	if notes != nil {
		der, err = asn1.Marshal(name)
	}
	return der, notes, err
}
