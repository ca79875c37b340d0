package dn

import (
	"encoding/asn1"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/quorate/quorate/internal/base/fault"
)

const maxText = 8 << 10

var (
	heading = regexp.MustCompile(`(?i)^(subject|issuer|owner)\s*[=:]\s*`)
	// anyType is the start of a value of some type, known or not.
	anyType = regexp.MustCompile(`^\s*[A-Za-z0-9][A-Za-z0-9.-]*\s*=`)
	// nextType, within a value, is what a wrong or missing separator leaves.
	nextType = regexp.MustCompile(`(?i)(^|[^\pL\pN])(` + labelPattern() + `|(OID\.)?[0-2](\.\d+){2,})\s*=`)
	escaped  = regexp.MustCompile(`^\\(x?[0-9A-Fa-f]{2}|[ -/:-@\[-\x60{-~])`)
	hexValue = regexp.MustCompile(`^#[0-9A-Fa-f]{2,}$`)
	country  = regexp.MustCompile(`^[A-Z]{2}$`)
)

func labelPattern() string {
	var labels []string
	for _, t := range attributeTypes {
		labels = append(labels, t.labels...)
	}
	return strings.Join(labels, "|")
}

// Parse returns the DER of a name written as RFC 4514 has it, such as
// "CN=Root,O=Example", or as OpenSSL takes it, such as "/O=Example/CN=Root". It
// refuses text with two readings. The note, if any, doubts the order of the parts.
func Parse(text string) (der []byte, note string, err error) {
	text = strings.TrimLeftFunc(text, unicode.IsSpace)
	pasted := heading.FindString(text)
	s := scanner{}
	s.rest, s.slashed = strings.CutPrefix(text[len(pasted):], "/")
	name, err := s.name()
	if err == nil && pasted != "" && !s.slashed && len(name) > 1 {
		err = fmt.Errorf("the tools that print %q differ in the order of the parts; `openssl x509 -noout -subject -nameopt compat` prints a form that leaves no doubt", strings.TrimSpace(pasted))
	}
	if err != nil {
		return nil, "", fault.Input(fmt.Errorf(`cannot use the subject: %w; write it like "CN=Example Root,O=Example\, Inc.,C=US"`, err))
	}
	if !s.slashed {
		first, last := typeOf(name[0][0].Type).labels[0], typeOf(name[len(name)-1][0].Type).labels[0]
		if len(name) > 1 && (s.spaced || breadth(first) > breadth(last)) {
			note = fmt.Sprintf("a name with commas is read as RFC 4514 has it, so the certificate's subject begins with %s and ends with %s. "+
				"OpenSSL prints names in the reverse order: to keep the order of one that it printed, write /%s=…/%s=…", last, first, first, last)
		}
		slices.Reverse(name)
	}
	der, err = asn1.Marshal(name)
	return der, note, err
}

// breadth is greater for the types that usually stand nearer a directory's root.
func breadth(label string) int {
	return slices.Index([]string{"OU", "O", "L", "ST", "DC", "C"}, label)
}

type scanner struct {
	rest    string
	slashed bool // the form is OpenSSL's
	spaced  bool // a space came before an equals sign, as OpenSSL prints them
}

func (s *scanner) name() ([]partSET, error) {
	if len(s.rest) > maxText {
		return nil, fmt.Errorf("it is longer than %d bytes", maxText)
	}
	name := []partSET{nil}
	for {
		a, err := s.attribute()
		if err != nil {
			return nil, err
		}
		part := &name[len(name)-1]
		if slices.ContainsFunc(*part, func(b attribute) bool { return b.Type.Equal(a.Type) }) {
			return nil, fmt.Errorf("one part has %s twice", typeOf(a.Type).labels[0])
		}
		*part = append(*part, a)
		if s.rest == "" || s.slashed && strings.TrimSpace(s.rest) == "/" {
			return name, nil
		}
		if s.rest[0] != '+' {
			name = append(name, nil)
		}
		s.rest = s.rest[1:]
	}
}

// atSeparator takes a plus or a semicolon for text, unless a type follows it.
func (s *scanner) atSeparator() bool {
	switch {
	case s.rest == "":
		return true
	case s.rest[0] == '+', s.rest[0] == ';' && !s.slashed:
		return anyType.MatchString(s.rest[1:])
	}
	return s.rest[0] == '/' && s.slashed || s.rest[0] == ',' && !s.slashed
}

func (s *scanner) attribute() (a attribute, err error) {
	label := anyType.FindString(s.rest)
	if label == "" {
		return a, fmt.Errorf("%.80q is not of the form TYPE=VALUE", s.rest)
	}
	s.rest, s.spaced = strings.TrimLeftFunc(s.rest[len(label):], unicode.IsSpace), s.spaced || strings.HasSuffix(label, " =")
	t, err := parseType(strings.TrimSpace(strings.TrimSuffix(label, "=")))
	if err != nil {
		return a, err
	}
	read := s.bare
	if strings.HasPrefix(s.rest, `"`) {
		read = s.quoted
	}
	before := s.rest
	text, err := read()
	if err != nil {
		return a, fmt.Errorf("%s %w", t.labels[0], err)
	}
	a = attribute{t.oid, asn1.RawValue{Tag: t.tag, Bytes: []byte(text)}}
	if before != "" && before[0] == '#' && hexValue.MatchString(text) {
		der, _ := hex.DecodeString(text[1:])
		rest, err := asn1.Unmarshal(der, &a.Value)
		decoded, ok := a.text()
		if err != nil || !ok || 2*len(der) != len(text)-1 || len(rest) > 0 || !holds(a.Value.Tag, decoded) || a.Value.Tag == universalTag {
			return a, fmt.Errorf(`%s begins with #, but is not the DER of a string; write \# for the character`, t.labels[0])
		}
		if text = decoded; t.tag != utf8Tag {
			a.Value = asn1.RawValue{Tag: t.tag, Bytes: []byte(text)}
		}
	}
	return a, t.check(text)
}

func parseType(label string) (attributeType, error) {
	var known []string
	for _, t := range attributeTypes {
		if slices.ContainsFunc(t.labels, func(l string) bool { return strings.EqualFold(l, label) }) {
			return t, nil
		}
		known = append(known, t.labels[0])
	}
	var oid asn1.ObjectIdentifier
	for arc := range strings.SplitSeq(strings.TrimPrefix(strings.ToUpper(label), "OID."), ".") {
		n, err := strconv.ParseUint(arc, 10, 30)
		if err != nil {
			oid = nil
			break
		}
		oid = append(oid, int(n))
	}
	if _, err := asn1.Marshal(oid); err != nil {
		return attributeType{}, fmt.Errorf("%.40q is not one of %s, or an OID", label, strings.Join(known, ", "))
	}
	return typeOf(oid), nil
}

// character moves one byte, or one escape, onto value.
func (s *scanner) character(value []byte) ([]byte, error) {
	step := s.rest[:1]
	if step == `\` {
		if step = escaped.FindString(s.rest); step == "" {
			return nil, fmt.Errorf(`has a backslash that escapes nothing, at %.12q; write \\ for the character`, s.rest)
		}
	}
	s.rest = s.rest[len(step):]
	if len(step) <= 2 {
		return append(value, step[len(step)-1]), nil
	}
	return hex.AppendDecode(value, []byte(step[len(step)-2:]))
}

// quoted reads a value in double quotes. Windows doubles those within it.
func (s *scanner) quoted() (_ string, err error) {
	var value []byte
	for s.rest = s.rest[1:]; s.rest != ""; {
		if s.rest[0] == '"' {
			if s.rest = s.rest[1:]; !strings.HasPrefix(s.rest, `"`) {
				if s.rest = strings.TrimLeftFunc(s.rest, unicode.IsSpace); !s.atSeparator() {
					return "", errors.New(`goes on after its closing quote; write \" for the character`)
				}
				return string(value), nil
			}
		}
		if value, err = s.character(value); err != nil {
			return "", err
		}
	}
	return "", errors.New("lacks its closing quote")
}

// bare reads a value up to its separator, less the spaces at its end that are not escaped.
func (s *scanner) bare() (_ string, err error) {
	var value []byte
	written, kept, quotes := s.rest, 0, 0
	for !s.atSeparator() {
		first := s.rest[0]
		if value, err = s.character(value); err != nil {
			return "", err
		}
		switch first {
		case '\\':
			kept = len(value)
		case '"':
			quotes++
		}
	}
	written = strings.TrimSpace(written[:len(written)-len(s.rest)])
	first, _ := utf8.DecodeRuneInString(written)
	last, _ := utf8.DecodeLastRuneInString(written)
	switch {
	case nextType.MatchString(written):
		return "", fmt.Errorf(`holds %q, which looks like another part after a wrong separator; write \= if it is text`, nextType.FindString(written))
	case quotes%2 == 1, unicode.Is(unicode.Quotation_Mark, first) && unicode.Is(unicode.Quotation_Mark, last):
		return "", errors.New("has stray quotes; leave them out, or put the whole value in plain double quotes")
	}
	return string(value[:kept]) + strings.TrimRightFunc(string(value[kept:]), unicode.IsSpace), nil
}

func (t attributeType) check(text string) error {
	// Some scripts need the joiners. Other unseen characters come from pasting.
	unseen := func(r rune) bool {
		return !unicode.IsPrint(r) && r != '\u200c' && r != '\u200d' && r != '\u3000' || r == utf8.RuneError
	}
	switch label, i := t.labels[0], strings.IndexFunc(text, unseen); {
	case text == "":
		return fmt.Errorf("%q is not of the form TYPE=VALUE", label+"=")
	case t.most == 2 && !country.MatchString(text):
		return errors.New("a country is two capital letters")
	case utf8.RuneCountInString(text) > t.most:
		return fmt.Errorf("%s has more than %d characters", label, t.most)
	case i >= 0:
		return fmt.Errorf("%s has a character that it cannot hold, unseen or not UTF-8, at %+.8q", label, text[i:])
	case !holds(t.tag, text):
		return fmt.Errorf("%s has a character that it cannot hold", label)
	}
	return nil
}
