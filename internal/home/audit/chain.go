package audit

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// formatName versions the log. It is stored in the file, heads an export and
// seeds the chain.
const formatName = "quorate audit log v1"

const hashSize = sha256.Size

// ErrBroken marks a log whose entries were altered, removed or reordered.
var ErrBroken = errors.New("the audit log is not intact")

// Head names an entry and, through the chain, all entries before it.
type Head struct {
	Seq  uint64
	Hash [sha256.Size]byte
}

// genesis is the head of an empty log.
func genesis() Head { return Head{Hash: sha256.Sum256([]byte(formatName))} }

// next returns the head after an entry with the given JSON body.
func (h Head) next(body []byte) Head {
	d := sha256.New()
	d.Write(h.Hash[:])
	d.Write(body)
	n := Head{Seq: h.Seq + 1}
	d.Sum(n.Hash[:0])
	return n
}

// String returns SEQ:HASH, the form that ParseHead reads.
func (h Head) String() string { return fmt.Sprintf("%d:%x", h.Seq, h.Hash) }

// ParseHead reads a head in the form SEQ:HASH.
func ParseHead(s string) (Head, error) {
	number, digits, _ := strings.Cut(strings.TrimSpace(s), ":")
	seq, seqErr := strconv.ParseUint(number, 10, 64)
	hash, hashErr := hex.DecodeString(digits)
	if seqErr != nil || hashErr != nil || len(hash) != sha256.Size {
		return Head{}, errors.New("a head is an entry's number, a colon and 64 hexadecimal digits, as `quorate audit verify` prints it")
	}
	return Head{Seq: seq, Hash: [sha256.Size]byte(hash)}, nil
}

// Record is an entry as read back, with its place in the chain.
type Record struct {
	Entry
	Head Head
	body []byte
}

// follow checks that the stored body and hash are the link after h.
func (h Head) follow(body, hash []byte) (Record, error) {
	r := Record{Head: h.next(body), body: body}
	if string(hash) != string(r.Head.Hash[:]) {
		return Record{}, fmt.Errorf("%w: entry %d was altered or removed", ErrBroken, r.Head.Seq)
	}
	if err := json.Unmarshal(body, &r.Entry); err != nil || r.Seq != r.Head.Seq {
		return Record{}, fmt.Errorf("%w: entry %d is malformed or out of order", ErrBroken, r.Head.Seq)
	}
	return r, nil
}
