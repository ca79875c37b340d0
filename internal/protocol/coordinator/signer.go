package coordinator

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// BlameWindow is the longest that a signer keeps r_i after round 3.
const BlameWindow = 2 * time.Minute

// A signer's reasons to end a session.
var (
	errBinding   = errors.New("the request is for another manifest or another message")
	errNotInSet  = errors.New("this signer is not in the set")
	errOtherSet  = errors.New("the commitment was made for another set")
	errWiped     = errors.New("this signer has erased its nonces and is stopping")
	errNoBatch   = errors.New("no such batch awaits its challenges; a nonce answers once")
	errNoOpening = errors.New("no such batch can be opened; one opens once, after round 3 and within the blame window")
)

// A Signer is one member's side of the protocol, for one epoch. It is safe for
// concurrent use.
type Signer struct {
	manifest *group.Manifest
	share    *group.Share
	recheck  func() error // of the share
	sample   partSampler
	pool     pool
}

// NewSigner returns the signer that holds share. It keeps share without copying
// it, so wipe that only after every Serve has returned. It refuses the manifest
// of any other profile, whose key a coordinator must never see.
func NewSigner(m *group.Manifest, share *group.Share) (*Signer, error) {
	if err := checkProfile(m); err != nil {
		return nil, err
	}
	recheck, err := share.Guard(m)
	if err != nil {
		return nil, err
	}
	return &Signer{manifest: m, share: share, recheck: recheck, sample: uniformPart}, nil
}

func checkProfile(m *group.Manifest) error {
	if m.Profile != group.ProfileCoordinator {
		return fault.Refused(fmt.Errorf("the key has profile %s and does not sign through a coordinator", m.Profile))
	}
	return nil
}

// Wipe erases the nonces committed to ahead. The share is the caller's to wipe.
func (s *Signer) Wipe() { s.pool.wipe() }

// Serve takes part in signing μ, until the coordinator hangs up, and closes conn.
//
// The caller has two duties. The other end of conn must be the manifest's
// coordinator, on an encrypted channel, for it is told everything. And μ must
// be of a request that this signer's policy admits.
func (s *Signer) Serve(ctx context.Context, conn link.Conn, μ [mldsa.MuSize]byte) error {
	defer func() { _ = conn.Close() }()
	if err := s.recheck(); err != nil { // a damaged share can leak
		return err
	}
	ss := &session{Signer: s, μ: μ, binding: binding(s.manifest, &μ)}
	defer ss.close()
	for {
		frame, err := conn.Recv(ctx)
		if errors.Is(err, link.ErrClosed) {
			return nil
		}
		if err != nil {
			return err
		}
		reply, err := ss.handle(frame)
		if err != nil {
			return fault.Refused(fmt.Errorf("refusing the coordinator's request: %w", err))
		}
		if err := conn.Send(ctx, reply); err != nil {
			return err
		}
	}
}

// A session is a signer's state for one message. It has at most one batch.
type session struct {
	*Signer

	μ       [mldsa.MuSize]byte
	binding digest.Digest
	unused  digest.Digest // the newest commitment, which is in the pool
	batch   *signerBatch
}

// A signerBatch lasts from round 2 until it is opened or replaced.
type signerBatch struct {
	sid          digest.Digest
	contribution *contribution // nil once round 3 is answered
	expiry       *time.Timer   // set by round 3

	mu sync.Mutex
	r  *nonceSeed // nil once opened or expired
}

func (b *signerBatch) takeSeed() *nonceSeed {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := b.r
	b.r = nil
	return r
}

func (b *signerBatch) wipeSeed() {
	if r := b.takeSeed(); r != nil {
		clear(r[:])
	}
}

func (ss *session) dropBatch() {
	b := ss.batch
	if b == nil {
		return
	}
	ss.batch = nil
	b.wipeSeed()
	if b.contribution != nil {
		b.contribution.wipe()
	}
	if b.expiry != nil {
		b.expiry.Stop()
	}
}

func (ss *session) close() {
	ss.dropBatch()
	ss.pool.release(ss.unused)
}

func (ss *session) handle(frame []byte) ([]byte, error) {
	q, err := parseRequest(ss.manifest, frame)
	if err != nil {
		return nil, err
	}
	if q.binding != ss.binding {
		return nil, errBinding
	}
	if q.kind == kindAnswer {
		return ss.answer(q)
	}
	if q.kind == kindOpen {
		return ss.open(q)
	}
	position, member := slices.BinarySearch(q.set, ss.share.Index)
	if !member {
		return nil, errNotInSet
	}
	ss.dropBatch()
	if q.kind == kindCommit {
		return ss.appendCommitment(newReply(kindCommit, digest.Size), q.set), nil
	}
	return ss.nonces(q, q.commitments[position])
}

// appendCommitment is round 1: it draws r_i and appends Com_i.
func (ss *session) appendCommitment(b []byte, set []int) []byte {
	r := new(nonceSeed)
	_, _ = rand.Read(r[:]) // never fails
	ss.pool.discard(ss.unused)
	ss.unused = commitment(ss.manifest, set, ss.share.Index, r)
	ss.pool.put(ss.unused, r)
	return append(b, ss.unused[:]...)
}

// nonces is round 2. Its reply also carries round 1 of the next batch.
func (ss *session) nonces(q *request, own digest.Digest) ([]byte, error) {
	r := ss.pool.take(own)
	if r == nil && own == ss.unused {
		return nil, errWiped // disowning it would be taken for cheating
	}
	if r == nil {
		return ss.appendCommitment(newReply(kindStale, digest.Size), q.set), nil
	}
	b := &signerBatch{sid: sessionID(ss.manifest, q.set, q.commitments), r: r}
	ss.batch = b
	if commitment(ss.manifest, q.set, ss.share.Index, r) != own {
		return nil, errOtherSet
	}
	p := ss.manifest.Params()
	var err error
	if b.contribution, err = newContribution(p, ss.share, q.set, b.sid, r); err != nil {
		return nil, err
	}
	reply := ss.appendCommitment(newReply(kindNonce, digest.Size+q.attempts*nonceSize(p)), q.set)
	return b.contribution.appendNonces(reply, q.attempts, ss.sample), nil
}

// answer is step 3b. The signer derives each challenge from its own μ.
func (ss *session) answer(q *request) ([]byte, error) {
	b := ss.batch
	if b == nil || b.sid != q.sid || b.contribution == nil || len(q.w1) != len(b.contribution.weighted) {
		return nil, errNoBatch
	}
	c, p := b.contribution, ss.manifest.Params()
	b.contribution, b.expiry = nil, time.AfterFunc(BlameWindow, b.wipeSeed)
	challenges := make([]*mldsa.Challenge, len(q.w1))
	for a, w1 := range q.w1 {
		challenges[a] = p.ChallengeEncoded(&ss.μ, w1)
	}
	return c.appendAnswers(newReply(kindAnswer, len(q.w1)*answerSize(p)), challenges), nil
}

// open gives the coordinator r_i, the share and the pair seeds, for blame.
func (ss *session) open(q *request) ([]byte, error) {
	b := ss.batch
	if b == nil || b.sid != q.sid || b.contribution != nil {
		return nil, errNoOpening
	}
	r := b.takeSeed()
	if r == nil {
		return nil, errNoOpening
	}
	defer clear(r[:])
	share := ss.share.Marshal()
	defer clear(share)
	return append(append(newReply(kindOpen, len(r)+len(share)), r[:]...), share...), nil
}
