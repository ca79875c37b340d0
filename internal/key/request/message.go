package request

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
)

// spoolInMemory is the most that Spool keeps in memory.
const spoolInMemory = 256 << 10

// A Message is the bytes to sign. Every signer hashes them for itself, so they
// can be read any number of times, at the same time too.
type Message struct {
	data  io.ReaderAt
	size  int64
	close func() error
}

// Bytes returns b as a message.
func Bytes(b []byte) *Message { return At(bytes.NewReader(b), int64(len(b))) }

// At returns the first size bytes of r as a message.
func At(r io.ReaderAt, size int64) *Message {
	return &Message{data: r, size: size, close: func() error { return nil }}
}

// OpenFile returns a file as a message. A pipe or a device is spooled.
func OpenFile(path string) (*Message, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, textfile.Unreadable(path, err)
	}
	info, err := f.Stat()
	// Files such as those in /proc have contents, and a size of 0.
	if err == nil && info.Mode().IsRegular() && info.Size() > 0 {
		return &Message{data: f, size: info.Size(), close: f.Close}, nil
	}
	defer func() { _ = f.Close() }()
	if err != nil {
		return nil, textfile.Unreadable(path, err)
	}
	if info.IsDir() {
		return nil, fault.Input(fmt.Errorf("%s is a directory; name the files in it, or an archive of them", path))
	}
	return Spool(f)
}

// Spool reads r to its end. A long message goes to a temporary file that only
// its owner can read, and that has no name where the system allows it.
func Spool(r io.Reader) (*Message, error) {
	head, err := io.ReadAll(io.LimitReader(r, spoolInMemory+1))
	if err != nil {
		return nil, fmt.Errorf("cannot read the message: %w", err)
	}
	if len(head) <= spoolInMemory {
		return Bytes(head), nil
	}
	f, err := os.CreateTemp("", "quorate-message-*")
	if err != nil {
		return nil, atomicfile.Explain("a copy of the message in "+os.TempDir(), err)
	}
	m := &Message{data: f, close: f.Close}
	if os.Remove(f.Name()) != nil {
		m.close = func() error { return errors.Join(f.Close(), os.Remove(f.Name())) }
	}
	if m.size, err = io.Copy(spoolWriter{f}, io.MultiReader(bytes.NewReader(head), r)); err != nil {
		_ = m.Close()
		return nil, fmt.Errorf("cannot take in the message: %w", err)
	}
	return m, nil
}

type spoolWriter struct{ f *os.File }

func (w spoolWriter) Write(p []byte) (int, error) {
	n, err := w.f.Write(p)
	return n, atomicfile.Explain("its copy in "+os.TempDir(), err)
}

// Size returns the length in bytes.
func (m *Message) Size() int64 { return m.size }

// Open returns a new reader of the whole message.
func (m *Message) Open() *io.SectionReader { return io.NewSectionReader(m.data, 0, m.size) }

// Close releases the file, if there is one.
func (m *Message) Close() error { return m.close() }
