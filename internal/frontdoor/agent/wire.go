package agent

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/quorate/quorate/internal/base/fault"
)

// A connection carries one call and its reply. pkcs11/agent.c is the other end.
// Numbers are big-endian; short bytes follow a length of one byte, long bytes one of four.
//
//	list:    version, 1
//	sign:    version, 2, short label, short ID, short context, message
//	verify:  version, 3, short label, short ID, short context, message, long signature
//	message: any number of long pieces, and an empty one
//	reply:   a CK_RV of four bytes, and a long result. Any number of replies
//	         with the code stillWorking may come before it.
const wireVersion = 1

type operation byte

const (
	opList operation = iota + 1
	opSign
	opVerify
)

// Limits, which docs/pkcs11.md states.
const (
	maxMessage   = 4 << 30
	maxSignature = 8 << 10
)

var (
	errNoCall    = errors.New("the caller only looked whether an agent is here")
	errMalformed = fault.Input(errors.New("this is no call of the PKCS #11 module; use the libquorate-pkcs11.so of this release"))
	errTooLong   = fault.Input(fmt.Errorf("the message is over the limit of %d GiB; use quorate sign", maxMessage>>30))
)

// A call is what comes before any message.
type call struct {
	operation
	label, id, context string
}

func readCall(r *bufio.Reader) (c call, err error) {
	var head [2]byte
	if _, err := io.ReadFull(r, head[:]); errors.Is(err, io.EOF) {
		return c, errNoCall
	} else if err != nil {
		return c, cutShort(err)
	}
	if c.operation = operation(head[1]); head[0] != wireVersion || c.operation < opList || c.operation > opVerify {
		return c, errMalformed
	}
	if c.operation == opList {
		return c, nil
	}
	for _, field := range []*string{&c.label, &c.id, &c.context} {
		size, err := r.ReadByte()
		value := make([]byte, size)
		if err == nil {
			_, err = io.ReadFull(r, value)
		}
		if err != nil {
			return c, cutShort(err)
		}
		*field = string(value)
	}
	return c, nil
}

// cutShort keeps the end of a connection from passing for the end of a message.
func cutShort(err error) error {
	return fault.Input(fmt.Errorf("the call ended early: %v", err)) //nolint:errorlint // io.EOF must not show through
}

func readLength(r io.Reader) (int64, error) {
	var size uint32
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return 0, cutShort(err)
	}
	return int64(size), nil
}

// A messageReader joins the pieces of a message.
type messageReader struct {
	r           io.Reader
	left, total int64 // of this piece, and of all so far
	ended       bool
}

func (m *messageReader) Read(p []byte) (n int, err error) {
	if m.left == 0 && !m.ended {
		if m.left, err = readLength(m.r); err != nil {
			return 0, err
		}
		if m.total += m.left; m.total > maxMessage {
			return 0, errTooLong
		}
		m.ended = m.left == 0
	}
	if m.ended {
		return 0, io.EOF
	}
	n, err = m.r.Read(p[:min(int64(len(p)), m.left)])
	if m.left -= int64(n); err != nil {
		err = cutShort(err)
	}
	return n, err
}

func readSignature(r io.Reader) ([]byte, error) {
	size, err := readLength(r)
	if err != nil {
		return nil, err
	}
	if size > maxSignature {
		return nil, errMalformed
	}
	signature := make([]byte, size)
	if _, err := io.ReadFull(r, signature); err != nil {
		return nil, cutShort(err)
	}
	return signature, nil
}

func appendLong(b, value []byte) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(len(value))), value...)
}

func writeReply(w io.Writer, c code, result []byte) error {
	_, err := w.Write(appendLong(binary.BigEndian.AppendUint32(nil, uint32(c)), result))
	return err
}
