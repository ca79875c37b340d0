package textfile

import (
	"bytes"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/quorate/quorate/internal/base/fault"
)

// encoding/pem silently skips a block that is indented, on one line or damaged.
// Here the first two are read and the last is an error.
var boundary = regexp.MustCompile(`(?i)-----\s*(BEGIN|END) ([A-Z0-9 #]{1,60}?)\s*-----`)

// Blocks returns every PEM block in data, with labels in upper case and the
// text around them ignored. DER, or its bare base64, is one block with no label,
// and PEM may be in base64 once more. The blocks never point into data.
func Blocks(data []byte) ([]pem.Block, error) {
	if isDER(data) {
		return []pem.Block{{Bytes: bytes.Clone(data)}}, nil
	}
	text := Clean(data)
	defer clear(text)
	marks := boundary.FindAllSubmatchIndex(text, -1)
	if len(marks) == 0 {
		if der, err := decodeBase64(text); err == nil && isDER(der) {
			return []pem.Block{{Bytes: der}}, nil
		} else if err == nil && boundary.Match(der) { // as in a Kubernetes Secret
			defer clear(der)
			return Blocks(der)
		}
		if len(bytes.TrimSpace(text)) == 0 {
			return nil, errors.New("it is empty")
		}
		return nil, errors.New("it is neither PEM nor whole DER")
	}
	part := func(mark []int, n int) string { return strings.ToUpper(string(text[mark[2*n]:mark[2*n+1]])) }
	var blocks []pem.Block
	for ; len(marks) > 0; marks = marks[2:] {
		label := part(marks[0], 2)
		if len(marks) < 2 || part(marks[0], 1) != "BEGIN" || part(marks[1], 1) != "END" || part(marks[1], 2) != label {
			return nil, fmt.Errorf("its %s block lacks a matching BEGIN or END line, so it may be cut short", label)
		}
		body, err := decodeBase64(text[marks[0][1]:marks[1][0]])
		if err != nil {
			return nil, fmt.Errorf("its %s block is not plain base64, so it is damaged or encrypted", label)
		}
		blocks = append(blocks, pem.Block{Type: label, Bytes: body})
	}
	return blocks, nil
}

// Block returns the contents of the one block that has one of labels, or none.
// Two different such blocks are ambiguous, and an error.
func Block(data []byte, labels ...string) ([]byte, error) {
	blocks, err := Blocks(data)
	if err != nil {
		return nil, err
	}
	defer func() {
		for _, b := range blocks {
			clear(b.Bytes)
		}
	}()
	var found *pem.Block
	for _, b := range blocks {
		if b.Type != "" && !slices.Contains(labels, b.Type) {
			continue
		}
		if found != nil && !bytes.Equal(found.Bytes, b.Bytes) {
			return nil, fmt.Errorf("it holds more than one %s block; keep only the one you mean", labels[0])
		}
		found = &b
	}
	if found == nil {
		return nil, fmt.Errorf("it holds a block labelled %s and none labelled %s", blocks[0].Type, labels[0])
	}
	return bytes.Clone(found.Bytes), nil
}

// ReadBlock is ReadRaw and then Block.
func ReadBlock(path string, limit int64, labels ...string) ([]byte, error) {
	data, err := ReadRaw(path, limit)
	if err != nil {
		return nil, err
	}
	defer clear(data)
	der, err := Block(data, labels...)
	if err != nil {
		return nil, fault.Input(fmt.Errorf("cannot use %s: %w; check that it is the right file", path, err))
	}
	return der, nil
}

// isDER is false for text that happens to begin with a SEQUENCE's tag and its own length.
func isDER(data []byte) bool {
	s := cryptobyte.String(data)
	return s.SkipASN1(asn1.SEQUENCE) && s.Empty() && !IsText(data)
}

// decodeBase64 ignores white space, and the \n of a block pasted from JSON.
func decodeBase64(text []byte) ([]byte, error) {
	unescaped := bytes.ReplaceAll(text, []byte(`\n`), nil)
	defer clear(unescaped)
	bare := bytes.Join(bytes.FieldsFunc(unescaped, unicode.IsSpace), nil)
	defer clear(bare)
	return base64.RawStdEncoding.AppendDecode(nil, bytes.TrimRight(bare, "="))
}
