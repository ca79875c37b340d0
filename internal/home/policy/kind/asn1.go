package kind

import (
	"bytes"
	"regexp"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// mayBeASN1 reports whether the most lenient reader of BER could find a signed
// structure at the start of a message: a SEQUENCE or SET, in any encoding of its
// tag and length, whatever follows it.
func mayBeASN1(head []byte, size int64) bool {
	const (
		constructed = 0x20
		longTag     = 0x1f
		more        = 0x80
	)
	if len(head) < 2 {
		return false
	}
	tag, rest := head[0]&^constructed, head[1:]
	if tag == longTag {
		if rest = bytes.TrimLeft(rest, "\x80"); len(rest) < 2 {
			return int64(len(head)) < size
		}
		tag, rest = rest[0], rest[1:]
	}
	if tag |= constructed; asn1.Tag(tag) != asn1.SEQUENCE && asn1.Tag(tag) != asn1.SET {
		return false
	}
	if rest[0] < more {
		// Text may begin with "0" or "1" too, but each structure names some OID.
		return bytes.IndexByte(rest[1:min(len(rest), 1+int(rest[0]))], byte(asn1.OBJECT_IDENTIFIER)) >= 0
	}
	var length int64 // 0 if it is indefinite
	for _, b := range rest[1:min(len(rest), 1+int(rest[0]-more))] {
		if length = length<<8 | int64(b); length > size {
			return false
		}
	}
	return true
}

// shapes gives the fields of each structure, in the letters of letterOf. No
// string matches two, and a parser of one fails at a field that another has.
var shapes = map[Kind]*regexp.Regexp{
	Certificate: regexp.MustCompile(`^S:0?iansns3?$`),     // RFC 5280, 4.1
	CRL:         regexp.MustCompile(`^S:i?antt?[sn]?0?$`), // RFC 5280, 5.1
	CSR:         regexp.MustCompile(`^S:ins0$`),           // RFC 2986, 4.1
	CMS:         regexp.MustCompile(`^T:a+$`),             // RFC 5652, 5.3
}

// maxFields is more than any of the structures has.
const maxFields = 256

// structure names the kind whose shape der has, to its last byte.
func structure(der cryptobyte.String) Kind {
	var body cryptobyte.String
	var tag asn1.Tag
	if !der.ReadAnyASN1(&body, &tag) || !der.Empty() {
		return Unknown
	}
	shape := []byte(map[asn1.Tag]string{asn1.SEQUENCE: "S:", asn1.SET: "T:"}[tag])
	for !body.Empty() {
		var field cryptobyte.String
		if len(shape) > maxFields || !body.ReadAnyASN1(&field, &tag) {
			return Unknown
		}
		shape = append(shape, letterOf(tag, field))
	}
	for kind, pattern := range shapes {
		if pattern.Match(shape) {
			return kind
		}
	}
	return Unknown
}

func letterOf(tag asn1.Tag, contents cryptobyte.String) byte {
	switch {
	case tag == asn1.INTEGER:
		return 'i'
	case tag == asn1.UTCTime, tag == asn1.GeneralizedTime:
		return 't'
	case tag == asn1.Tag(0).Constructed().ContextSpecific():
		return '0'
	case tag == asn1.Tag(3).Constructed().ContextSpecific():
		return '3'
	case tag != asn1.SEQUENCE:
		return '?'
	case contents.PeekASN1Tag(asn1.OBJECT_IDENTIFIER):
		return 'a' // an algorithm or an attribute
	case contents.Empty(), contents.PeekASN1Tag(asn1.SET):
		return 'n' // a name
	}
	return 's' // a validity, a key, or a list of revocations
}
