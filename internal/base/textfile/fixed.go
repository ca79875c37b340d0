package textfile

import (
	"bytes"
	"encoding/hex"
	"regexp"
	"slices"
	"unicode"
)

// wrappings are what tools print around an encoded value. Each captures the value.
var wrappings = []*regexp.Regexp{
	regexp.MustCompile(`(?s)^\{.*"(?i:signature)"\s*:\s*"([^"]*)".*\}$`), // the answer of transit, or of KMS
	regexp.MustCompile(`(?s)^["'](.*)["']$`),
	regexp.MustCompile(`(?is)^vault:v\d+:(.*)$`),
	regexp.MustCompile(`(?s)^[\w-]+ ?\(.*\) ?= ?(.*)$`), // openssl dgst -hex
	regexp.MustCompile(`^([[:xdigit:]]+) [ *].*$`),      // openssl dgst -r
}

// Fixed returns the value of one of the sizes that data holds: in hexadecimal, in
// either base64, in one PEM block of any label, or raw. The size tells them apart.
// It returns nil if there is none, and never points into data.
func Fixed(data []byte, sizes ...int) []byte {
	if value := decodeFixed(data, sizes); value != nil || !slices.Contains(sizes, len(data)) {
		return value
	}
	return bytes.Clone(data)
}

func decodeFixed(data []byte, sizes []int) []byte {
	whole := Clean(data)
	defer clear(whole)
	if blocks, err := Blocks(whole); err == nil && len(blocks) == 1 && slices.Contains(sizes, len(blocks[0].Bytes)) {
		return blocks[0].Bytes
	}
	text := bytes.TrimSpace(whole)
	for _, wrapping := range wrappings {
		if value := decodeBare(text, sizes); value != nil {
			return value
		}
		if match := wrapping.FindSubmatch(text); match != nil {
			text = match[1]
		}
	}
	return decodeBare(text, sizes)
}

func decodeBare(text []byte, sizes []int) []byte {
	digits := bytes.FieldsFunc(text, func(r rune) bool { return r == ':' || r == ',' || unicode.IsSpace(r) })
	for i, field := range digits {
		digits[i] = bytes.TrimPrefix(bytes.TrimPrefix(field, []byte("0x")), []byte("0X"))
	}
	bare := bytes.Join(digits, nil)
	defer clear(bare)
	value, err := hex.AppendDecode(nil, bare)
	if err != nil { // hexadecimal of another size is not taken for base64
		standard := bytes.Map(func(r rune) rune {
			switch r {
			case '-':
				return '+'
			case '_':
				return '/'
			}
			return r
		}, text)
		defer clear(standard)
		clear(value)
		value, err = decodeBase64(standard)
	}
	if err != nil || !slices.Contains(sizes, len(value)) {
		clear(value)
		return nil
	}
	return value
}

// IsText reports whether data is all printable ASCII and white space, which a
// raw key or seed never is.
func IsText(data []byte) bool {
	return !bytes.ContainsFunc(data, func(r rune) bool { return r > '~' || r < ' ' && !unicode.IsSpace(r) })
}
