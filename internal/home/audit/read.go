package audit

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/quorate/quorate/internal/base/boltfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
)

const (
	// chunkSize is how much a reader copies in one turn at the file. It holds
	// no lock while its caller works, so a slow pager cannot stall a daemon.
	chunkSize    = 8 << 20
	chunkEntries = 8192

	// maxLine bounds a line of an export. JSON escapes a byte in at most six.
	maxLine = 128 << 10

	exportHeader = `{"format":"` + formatName + `"}`
)

// Records is a log's entries in order, each checked against the chain. An
// error ends the sequence.
type Records = iter.Seq2[Record, error]

// Read returns the entries of the log at path. A daemon may be writing it.
func Read(path string) Records { return ReadAfter(path, Head{}) }

// ReadAfter is Read for the entries that follow one that was read before.
func ReadAfter(path string, after Head) Records {
	if after.Seq == 0 {
		after = genesis()
	}
	return func(yield func(Record, error) bool) {
		for head, more := after, true; more; {
			values, rest, err := readChunk(path, head.Seq+1)
			for _, v := range values {
				r, err := head.followStored(v)
				if !yield(r, err) || err != nil {
					return
				}
				head = r.Head
			}
			if more = rest; err != nil {
				yield(Record{}, fmt.Errorf("cannot read the audit log %s: %w", path, err))
				return
			}
		}
	}
}

// readChunk copies stored values, beginning with entry number from. With an
// error it returns those that come before the damage.
func readChunk(path string, from uint64) (values [][]byte, more bool, err error) {
	f, err := boltfile.Open(path, true)
	if err != nil {
		return nil, false, err
	}
	err = viewEntries(f, from, from+chunkEntries, func(b *bolt.Bucket) error {
		c, size := b.Cursor(), 0
		key, value := c.Seek(entryKey(from))
		for ; key != nil && size < chunkSize && len(values) < chunkEntries; key, value = c.Next() {
			if seq := from + uint64(len(values)); len(value) > maxLine || !bytes.Equal(key, entryKey(seq)) {
				return fmt.Errorf("%w: entry %d was altered or removed", ErrBroken, seq)
			}
			values = append(values, bytes.Clone(value))
			size += len(key) + len(value)
		}
		if more = key != nil; more {
			return nil
		}
		_, err := lastHead(f, b)
		return err
	})
	return values, more, errors.Join(err, f.Close())
}

// Export writes records as JSON Lines, in the form that ReadExport checks.
func Export(w io.Writer, records Records) error {
	out := bufio.NewWriter(w)
	if _, err := fmt.Fprintln(out, exportHeader); err != nil {
		return err
	}
	for r, err := range records {
		if err != nil {
			return err
		}
		if _, err := fmt.Fprintf(out, `{"entry":%s,"hash":"%x"}`+"\n", r.body, r.Head.Hash); err != nil {
			return err
		}
	}
	return out.Flush()
}

// ReadExport returns the entries of an export.
func ReadExport(r io.Reader) Records {
	return func(yield func(Record, error) bool) {
		lines := bufio.NewScanner(r)
		lines.Buffer(nil, maxLine)
		if !lines.Scan() || string(bytes.TrimSpace(lines.Bytes())) != exportHeader {
			yield(Record{}, fault.Input(fmt.Errorf("not an export of an audit log: its first line should be %s", exportHeader)))
			return
		}
		head := genesis()
		for lines.Scan() {
			text := bytes.TrimSpace(lines.Bytes())
			if len(text) == 0 {
				continue
			}
			record, err := head.followLine(text)
			if !yield(record, err) || err != nil {
				return
			}
			head = record.Head
		}
		if err := lines.Err(); err != nil {
			yield(Record{}, fmt.Errorf("reading the line after entry %d: %w", head.Seq, err))
		}
	}
}

// ReadFile returns the entries of an export, in UTF-8 or UTF-16 as a shell may
// have saved it, or of a copy of a log.
func ReadFile(path string) Records {
	return func(yield func(Record, error) bool) {
		f, err := os.Open(path)
		if err != nil {
			yield(Record{}, textfile.Unreadable(path, err))
			return
		}
		defer func() { _ = f.Close() }()
		in := bufio.NewReader(f)
		// A bbolt file begins with page number 0, in eight bytes.
		if start, _ := in.Peek(8); bytes.Equal(start, make([]byte, 8)) {
			Read(path)(yield)
			return
		}
		ReadExport(transform.NewReader(in, unicode.BOMOverride(transform.Nop)))(yield)
	}
}

// followLine checks that a line of an export is the link after h. The line
// must be exactly as Export wrote it: a second "entry" member, say, would show
// other JSON readers something that the hash does not cover.
func (h Head) followLine(line []byte) (Record, error) {
	var l struct {
		Entry json.RawMessage `json:"entry"`
		Hash  Hex             `json:"hash"`
	}
	err := json.Unmarshal(line, &l)
	if err != nil || !bytes.Equal(line, fmt.Appendf(nil, `{"entry":%s,"hash":"%x"}`, l.Entry, []byte(l.Hash))) {
		return Record{}, fmt.Errorf("%w: the line of entry %d is cut short or reformatted", ErrBroken, h.Seq+1)
	}
	return h.follow(l.Entry, l.Hash)
}

// Verify checks the whole chain and returns its head. Each anchor, a head noted
// earlier and kept elsewhere, must lie on the chain: nothing else can show that
// a log was cut short or rewritten from some entry on.
func Verify(records Records, anchors ...Head) (Head, error) {
	head := genesis()
	for r, err := range records {
		if err != nil {
			return Head{}, err
		}
		head = r.Head
		for _, a := range anchors {
			if a.Seq == head.Seq && a != head {
				return Head{}, fmt.Errorf("%w: it was rewritten at or before entry %d, or the head is another log's", ErrBroken, a.Seq)
			}
		}
	}
	for _, a := range anchors {
		if a.Seq > head.Seq {
			return Head{}, fmt.Errorf("%w: it ends at entry %d, but once reached entry %d", ErrBroken, head.Seq, a.Seq)
		}
	}
	return head, nil
}
