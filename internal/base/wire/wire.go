// Package wire encodes records that are signed, hashed or stored. A value has
// exactly one encoding: integers are big-endian and of fixed width, and
// variable fields follow a 4-byte length.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// ErrMalformed is wrapped by every error of a Reader.
var ErrMalformed = errors.New("malformed record")

// A Writer builds a record. The zero value is ready to use.
type Writer struct{ buf []byte }

// NewWriter reserves size bytes. Reserve enough for a record that holds a
// secret, so that growing it leaves no copy behind.
func NewWriter(size int) *Writer { return &Writer{buf: make([]byte, 0, size)} }

// Header appends the name of a format and its version.
func (w *Writer) Header(format string, version uint8) *Writer { return w.String(format).Uint8(version) }

// Uint8 appends one byte.
func (w *Writer) Uint8(v uint8) *Writer { w.buf = append(w.buf, v); return w }

// Uint32 appends 4 bytes.
func (w *Writer) Uint32(v uint32) *Writer { w.buf = binary.BigEndian.AppendUint32(w.buf, v); return w }

// Uint64 appends 8 bytes.
func (w *Writer) Uint64(v uint64) *Writer { w.buf = binary.BigEndian.AppendUint64(w.buf, v); return w }

// Count appends a length or a number of items.
func (w *Writer) Count(n int) *Writer { return w.Uint32(uint32(n)) }

// Bool appends 0 or 1.
func (w *Writer) Bool(v bool) *Writer {
	if v {
		return w.Uint8(1)
	}
	return w.Uint8(0)
}

// Fixed appends a field whose length the reader knows.
func (w *Writer) Fixed(b []byte) *Writer { w.buf = append(w.buf, b...); return w }

// Bytes appends b after its length.
func (w *Writer) Bytes(b []byte) *Writer { return w.Count(len(b)).Fixed(b) }

// String appends s after its length.
func (w *Writer) String(s string) *Writer { return w.Bytes([]byte(s)) }

// Finish returns the record.
func (w *Writer) Finish() []byte { return w.buf }

// A Reader takes a record apart. After the first error every method returns a
// zero value, so a decoder reads all its fields and then calls Finish.
type Reader struct {
	buf []byte
	err error
}

// NewReader reads b. Slices that the Reader returns point into b.
func NewReader(b []byte) *Reader { return &Reader{buf: b} }

// Fail records why the record is malformed, unless an earlier reason stands.
func (r *Reader) Fail(reason string) {
	if r.err == nil {
		r.err = fmt.Errorf("%w: %s", ErrMalformed, reason)
	}
}

// Header requires the name of a format and its version.
func (r *Reader) Header(format string, version uint8) {
	if n := r.Uint32(); uint64(n) != uint64(len(format)) || string(r.Next(len(format))) != format {
		r.Fail("it is not a " + format)
	}
	if v := r.Uint8(); v != version {
		r.Fail(fmt.Sprintf("%s has version %d and this release reads version %d; use a newer quorate", format, v, version))
	}
}

// Next returns the next n bytes, or nil after an error.
func (r *Reader) Next(n int) []byte {
	if n < 0 || n > len(r.buf) {
		r.Fail("it is cut short")
	}
	if r.err != nil {
		return nil
	}
	b := r.buf[:n:n]
	r.buf = r.buf[n:]
	return b
}

// Fixed fills dst.
func (r *Reader) Fixed(dst []byte) { copy(dst, r.Next(len(dst))) }

// Uint8 reads one byte.
func (r *Reader) Uint8() uint8 {
	var b [1]byte
	r.Fixed(b[:])
	return b[0]
}

// Uint32 reads 4 bytes.
func (r *Reader) Uint32() uint32 {
	var b [4]byte
	r.Fixed(b[:])
	return binary.BigEndian.Uint32(b[:])
}

// Uint64 reads 8 bytes.
func (r *Reader) Uint64() uint64 {
	var b [8]byte
	r.Fixed(b[:])
	return binary.BigEndian.Uint64(b[:])
}

// Bool reads 0 or 1.
func (r *Reader) Bool() bool {
	v := r.Uint8()
	if v > 1 {
		r.Fail("a flag is neither 0 nor 1")
	}
	return v == 1
}

// Count reads a length or a number of items, of at most limit.
func (r *Reader) Count(limit int) int {
	n := r.Uint32()
	if int64(n) > int64(limit) {
		r.Fail(fmt.Sprintf("a length of %d is over the limit of %d", n, limit))
		return 0
	}
	return int(n)
}

// Bytes reads a field of at most limit bytes.
func (r *Reader) Bytes(limit int) []byte { return r.Next(r.Count(limit)) }

// String reads a field of at most limit bytes.
func (r *Reader) String(limit int) string { return string(r.Bytes(limit)) }

// Err returns the first error so far.
func (r *Reader) Err() error { return r.err }

// Finish returns the first error, and refuses a record with bytes left over.
func (r *Reader) Finish() error {
	if len(r.buf) > 0 {
		r.Fail("bytes follow its end")
	}
	return r.err
}
