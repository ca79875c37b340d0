// Package textfile reads small files as editors and shells really save them,
// and makes untrusted text safe to show.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	encoding "golang.org/x/text/encoding/unicode"

	"github.com/quorate/quorate/internal/base/fault"
)

// ReadRaw returns a file's bytes, and refuses one of more than limit.
func ReadRaw(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, Unreadable(path, err)
	}
	defer func() { _ = f.Close() }()
	var buf bytes.Buffer
	if info, err := f.Stat(); err == nil {
		// One allocation, so that a secret leaves no copies behind.
		buf.Grow(int(min(info.Size(), limit)) + 2*bytes.MinRead)
	}
	if _, err := buf.ReadFrom(io.LimitReader(f, limit+1)); err != nil {
		return nil, Unreadable(path, err)
	}
	if int64(buf.Len()) > limit {
		return nil, fault.Input(fmt.Errorf("%s is over the limit of %d bytes for such a file; check that it is the right one", path, limit))
	}
	return buf.Bytes(), nil
}

// Unreadable words the failure to open or read path.
func Unreadable(path string, err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	}
	return fault.Input(fmt.Errorf("cannot read %s: %w; check the path and its permissions", path, err))
}

// Read is ReadRaw and then Clean.
func Read(path string, limit int64) ([]byte, error) {
	data, err := ReadRaw(path, limit)
	if err != nil {
		return nil, err
	}
	defer clear(data)
	return Clean(data), nil
}

// Clean returns a copy of data in UTF-8, with LF line ends and no byte order mark.
func Clean(data []byte) []byte {
	if order, ok := utf16Order(data); ok {
		if decoded, err := encoding.UTF16(order, encoding.UseBOM).NewDecoder().Bytes(data); err == nil {
			defer clear(decoded)
			data = decoded
		}
	}
	data = bytes.TrimLeft(data, "\ufeff")
	out := make([]byte, 0, len(data))
	for i, b := range data {
		switch {
		case b == '\r':
			out = append(out, '\n')
		case b != '\n' || i == 0 || data[i-1] != '\r':
			out = append(out, b)
		}
	}
	return out
}

// utf16Order recognises UTF-16 by its mark, or by two ASCII characters at the start.
func utf16Order(d []byte) (encoding.Endianness, bool) {
	ascii := func(lo, hi int) bool { return len(d) >= 4 && d[hi]|d[hi+2] == 0 && d[lo] != 0 && d[lo+2] != 0 }
	switch {
	case bytes.HasPrefix(d, []byte{0xff, 0xfe}), ascii(0, 1):
		return encoding.LittleEndian, true
	case bytes.HasPrefix(d, []byte{0xfe, 0xff}), ascii(1, 0):
		return encoding.BigEndian, true
	}
	return encoding.BigEndian, false
}

// Visible returns s on one line, with control, bidirectional and other invisible
// characters, and bytes that are not UTF-8, written as escapes.
func Visible(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&b, `\x%02x`, s[0])
		case r == '\n':
			b.WriteString(`\n`)
		case r == '\t':
			b.WriteString(`\t`)
		case !unicode.IsPrint(r) || unicode.In(r, unicode.Other_Default_Ignorable_Code_Point, unicode.Variation_Selector):
			fmt.Fprintf(&b, `\u{%04X}`, r)
		default:
			b.WriteRune(r)
		}
		s = s[size:]
	}
	return b.String()
}
