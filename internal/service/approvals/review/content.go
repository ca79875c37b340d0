package review

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

// Limits on what is shown of a message. Its size and SHA-256 always cover all
// of it.
const (
	MaxText       = 64 << 10 // bytes of text shown
	MaxStructured = 32 << 20 // bytes of a certificate, CRL or envelope parsed
	maxFields     = 1000     // fields shown
	maxDump       = 128      // bytes of other data shown in hexadecimal
)

// A Kind says what a message was recognised as.
type Kind string

// The kinds of message.
const (
	KindEmpty       Kind = "empty"
	KindText        Kind = "text"
	KindBinary      Kind = "binary data"
	KindCertificate Kind = "X.509 certificate"
	KindCRL         Kind = "certificate revocation list"
	KindCSR         Kind = "certificate signing request"
	KindCMS         Kind = "CMS signed attributes"
	KindJWS         Kind = "JSON web signature"
	// KindUnseen stands for a message that the signer does not have.
	KindUnseen Kind = "not available"
)

// A Field is one labelled fact. Its name is ours; its value may not be.
type Field struct {
	Name  string `json:"name"`
	Value Text   `json:"value"`
}

// Content describes a message.
type Content struct {
	Kind     Kind     `json:"kind"`
	Fields   []Field  `json:"fields,omitempty"`
	Lines    []Text   `json:"lines,omitempty"`
	Warnings []string `json:"warnings,omitempty"`

	// enclosed are the digests that an envelope gives for the content it signs.
	enclosed [][]byte
}

const cutWarning = "This message has more, or longer, fields than are shown. The signature covers them all."

// add shows a field, unless it is empty.
func (c *Content) add(name, value string) {
	if (len(c.Fields) == maxFields || len(value) > MaxText) && !slices.Contains(c.Warnings, cutWarning) {
		c.warn(cutWarning)
	}
	if value != "" && len(c.Fields) < maxFields {
		c.Fields = append(c.Fields, Field{name, Text(value[:min(len(value), MaxText)])})
	}
}

func (c *Content) warn(format string, args ...any) {
	c.Warnings = append(c.Warnings, fmt.Sprintf(format, args...))
}

// A Capture is written the very bytes from which μ is computed, and keeps as
// many as it needs to describe them. The zero value is ready for use.
type Capture struct {
	head []byte
	size int64
}

// Write implements [io.Writer]. It never fails.
func (c *Capture) Write(p []byte) (int, error) {
	c.head = append(c.head, p[:min(len(p), MaxStructured-len(c.head))]...)
	c.size += int64(len(p))
	return len(p), nil
}

// Content describes what has been written. Structured forms are tried first,
// so that a certificate cannot pass for harmless text.
func (c *Capture) Content() Content {
	if c.size == 0 {
		return Content{Kind: KindEmpty}
	}
	if c.size == int64(len(c.head)) {
		for _, parse := range []func([]byte) (Content, bool){certificate, revocationList, signingRequest, signedAttributes, webSignature} {
			if content, ok := parse(c.head); ok {
				return content
			}
		}
	}
	content := c.unstructured()
	if isSequenceOf(c.head, c.size) {
		content.warn("This message is an ASN.1 structure that Quorate cannot read. Other software might take it for a certificate or a CRL.")
	}
	return content
}

func (c *Capture) unstructured() Content {
	shown := c.head[:min(len(c.head), MaxText)]
	cut := int64(len(shown)) < c.size
	content := Content{Kind: KindText}
	text, ok := decodeText(shown, cut)
	if !ok {
		shown = shown[:min(len(shown), maxDump)]
		content.Kind, text = KindBinary, hex.Dump(shown)
	}
	content.Lines = lines(text)
	if rest := c.size - int64(len(shown)); rest > 0 && ok {
		content.warn("Only the first %d bytes are shown. The signature also covers the other %d.", len(shown), rest)
	} else if !ok {
		content.warn("This message is not text. Compare its SHA-256 with a copy that you trust.")
	}
	return content
}

// decodeText returns b as text if it is UTF-8, or UTF-16 with a byte order
// mark, and holds no NUL. If b was cut, its last character may be incomplete.
func decodeText(b []byte, cut bool) (string, bool) {
	if bytes.HasPrefix(b, []byte{0xff, 0xfe}) || bytes.HasPrefix(b, []byte{0xfe, 0xff}) {
		decoded, err := unicode.UTF16(unicode.BigEndian, unicode.ExpectBOM).NewDecoder().Bytes(b)
		if err != nil || bytes.ContainsRune(decoded, utf8.RuneError) {
			return "", false
		}
		b = decoded
	}
	for n := 1; cut && n < utf8.UTFMax && !utf8.Valid(b); n++ {
		b = b[:len(b)-1]
	}
	return string(b), utf8.Valid(b) && bytes.IndexByte(b, 0) < 0
}

// lines splits text at LF. A CR before it stays, and so is marked.
func lines(text string) []Text {
	var out []Text
	for line := range strings.Lines(text) {
		out = append(out, Text(strings.TrimSuffix(line, "\n")))
	}
	return out
}
