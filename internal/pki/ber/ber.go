// Package ber rewrites the BER that streaming encoders write, so that a DER parser can read it.
package ber

import (
	"bytes"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

const (
	maxDepth    = 48
	constructed = 0x20
	indefinite  = 0x80
)

// Definite returns the one element in data with every length definite and minimal,
// and every OCTET STRING in one piece. DER comes back as it is.
func Definite(data []byte) (der []byte, ok bool) {
	input := cryptobyte.String(data)
	tag, body, ok := read(&input, maxDepth)
	if !ok || !input.Empty() {
		return nil, false
	}
	return appendElement(nil, tag, body), true
}

// read takes one element off input, and returns its rewritten contents.
func read(input *cryptobyte.String, depth int) (tag asn1.Tag, body []byte, ok bool) {
	var first uint8
	if depth == 0 || !input.ReadUint8((*uint8)(&tag)) || tag == 0 || tag&0x1f == 0x1f || !input.ReadUint8(&first) {
		return 0, nil, false
	}
	parts, ended := input, func() bool { return bytes.HasPrefix(*input, []byte{0, 0}) && input.Skip(2) }
	if first != indefinite {
		parts = new(cryptobyte.String)
		ended = func() bool { return parts.Empty() }
		if !readContents(input, first, parts) {
			return 0, nil, false
		}
	}
	if tag&constructed == 0 {
		return tag, *parts, first != indefinite
	}
	pieces := tag == asn1.OCTET_STRING|constructed
	for !ended() {
		partTag, part, ok := read(parts, depth-1)
		switch {
		case !ok || pieces && partTag != asn1.OCTET_STRING:
			return 0, nil, false
		case pieces:
			body = append(body, part...)
		default:
			body = appendElement(body, partTag, part)
		}
	}
	if pieces {
		tag = asn1.OCTET_STRING
	}
	return tag, body, true
}

// readContents reads a definite length that begins with first, and that many bytes.
func readContents(input *cryptobyte.String, first uint8, contents *cryptobyte.String) bool {
	size := uint64(first)
	if first > indefinite {
		var octets []byte
		if first > indefinite+4 || !input.ReadBytes(&octets, int(first-indefinite)) {
			return false
		}
		size = 0
		for _, b := range octets {
			size = size<<8 | uint64(b)
		}
	}
	return size <= uint64(len(*input)) && input.ReadBytes((*[]byte)(contents), int(size))
}

func appendElement(out []byte, tag asn1.Tag, body []byte) []byte {
	b := cryptobyte.NewBuilder(out)
	b.AddASN1(tag, func(b *cryptobyte.Builder) { b.AddBytes(body) })
	return b.BytesOrPanic() // read has refused the tags that a Builder would
}
