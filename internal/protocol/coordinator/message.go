package coordinator

import (
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// MaxBatch is the most attempts that travel in one message.
const MaxBatch = 32

// Every frame starts with the version and a kind. A reply has the kind of its
// request, or kindStale.
const (
	version    = 1
	headerSize = 2
)

type kind uint8

const (
	kindCommit kind = iota + 1 // round 1
	kindNonce                  // round 2
	kindAnswer                 // round 3
	kindOpen                   // blame
	kindStale                  // the reply to round 2 for a commitment not held
)

// A request is a message from the coordinator. Its kind says which fields it has.
type request struct {
	kind    kind
	binding digest.Digest // of the manifest and μ

	set         []int           // rounds 1 and 2, in rising order
	commitments []digest.Digest // round 2, in the order of set
	attempts    int             // round 2

	sid digest.Digest // round 3 and blame
	w1  [][]byte      // round 3: one encoded w1 for each attempt
}

// binding makes a signer that has another epoch or another μ refuse, where it
// would otherwise answer wrongly and be blamed.
func binding(m *group.Manifest, μ *[mldsa.MuSize]byte) digest.Digest {
	return digest.New("coordinator/binding").Digest(m.Hash()).Bytes(μ[:]).Sum()
}

func setBytes(set []int) []byte {
	b := make([]byte, len(set))
	for k, i := range set {
		b[k] = byte(i)
	}
	return b
}

func (q *request) marshal() []byte {
	w := new(wire.Writer).Uint8(version).Uint8(uint8(q.kind)).Fixed(q.binding[:])
	if q.kind == kindCommit || q.kind == kindNonce {
		w.Fixed(setBytes(q.set))
	} else {
		w.Fixed(q.sid[:])
	}
	if q.kind == kindNonce {
		for k := range q.commitments {
			w.Fixed(q.commitments[k][:])
		}
		w.Uint8(uint8(q.attempts))
	}
	if q.kind == kindAnswer {
		w.Uint8(uint8(len(q.w1)))
		for _, w1 := range q.w1 {
			w.Fixed(w1)
		}
	}
	return w.Finish()
}

func parseRequest(m *group.Manifest, frame []byte) (*request, error) {
	r := wire.NewReader(frame)
	if v := r.Uint8(); v != version {
		r.Fail(fmt.Sprintf("protocol version %d, expected %d", v, version))
	}
	q := &request{kind: kind(r.Uint8())}
	r.Fixed(q.binding[:])
	switch q.kind {
	case kindCommit:
		q.set = readSet(r, m)
	case kindNonce:
		q.set, q.commitments = readSet(r, m), make([]digest.Digest, m.Threshold)
		for k := range q.commitments {
			r.Fixed(q.commitments[k][:])
		}
		q.attempts = readBatchSize(r)
	case kindAnswer:
		r.Fixed(q.sid[:])
		q.w1 = make([][]byte, readBatchSize(r))
		for a := range q.w1 {
			q.w1[a] = r.Next(m.Params().W1Size())
		}
	case kindOpen:
		r.Fixed(q.sid[:])
	default:
		r.Fail("unknown kind of request")
	}
	return q, r.Finish()
}

// readSet reads exactly T distinct members.
func readSet(r *wire.Reader, m *group.Manifest) []int {
	set, last := make([]int, m.Threshold), 0
	for k := range set {
		set[k] = int(r.Uint8())
		if set[k] <= last || set[k] > m.Signers() {
			r.Fail("the set is not of members in rising order")
		}
		last = set[k]
	}
	return set
}

func readBatchSize(r *wire.Reader) int {
	n := int(r.Uint8())
	if n < 1 || n > MaxBatch {
		r.Fail(fmt.Sprintf("a batch has 1 to %d attempts", MaxBatch))
		return 0
	}
	return n
}

// newReply starts a reply with room for size bytes, so that appending secrets
// to it leaves no copies.
func newReply(k kind, size int) []byte {
	return append(make([]byte, 0, headerSize+size), version, byte(k))
}

// replyBody returns the body of a reply of the given kind and size.
func replyBody(frame []byte, k kind, size int) (body []byte, ok bool) {
	if len(frame) != headerSize+size || frame[0] != version || kind(frame[1]) != k {
		return nil, false
	}
	return frame[headerSize:], true
}

// nonceSize is the length of one Y_i, and answerSize that of one (z_i, V_i).
func nonceSize(p *mldsa.Params) int  { return p.L * mldsa.PolySize }
func answerSize(p *mldsa.Params) int { return (p.L + p.K) * mldsa.PolySize }
