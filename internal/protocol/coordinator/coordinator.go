// Package coordinator signs in the profile of that name, the paper's P1: T
// signers answer a coordinator that is trusted, since what they tell it
// determines the key. docs/protocol/coordinator.md specifies the protocol.
//
// A Signer and a Coordinator each hold only their own secrets, and meet only
// through a link.Conn.
package coordinator

import (
	"cmp"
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
	"github.com/quorate/quorate/internal/key/quorum"
)

// DefaultTimeout is how long a signer has for one reply, unless SignParams say otherwise.
const DefaultTimeout = 10 * time.Second

// maxAttempts is above the 814 of FIPS 204, Appendix C, which an honest run
// reaches with probability below 2⁻²⁵⁶.
const maxAttempts = 1000

// SignParams describe one signature to make.
type SignParams struct {
	Mu [mldsa.MuSize]byte

	// Signers are the members that may be asked, in order of preference. The
	// first T that take part sign, and the others stand by. Nil means all.
	Signers []int

	// Dial returns a connection on which the signer runs Serve for Mu. It is
	// called at most once for each signer, and for several at the same time. It
	// bounds its own wait. Sign closes the connection.
	Dial func(ctx context.Context, signer int) (link.Conn, error)

	Timeout time.Duration // for each reply; zero means DefaultTimeout
	Batch   int           // attempts in one message; zero means BatchSize(0)
}

// A Result tells how a signing went.
type Result struct {
	Signature []byte     // verified
	Set       quorum.Set // the signers that made it
	Attempts  int        // attempts tried, the accepted one included
	Batches   int        // the batches that they travelled in
	Faults    []Fault    // the signers left out, and why
}

// A Coordinator is the trusted party's side of the protocol, for one epoch. It
// keeps no secret between signatures, and is safe for concurrent use.
type Coordinator struct {
	manifest *group.Manifest
	nonce    nonceFunc

	mu    sync.Mutex
	ahead []*round1 // oldest first
}

// A nonceFunc sets the nonce y of an attempt, given the value ỹ that the
// signers share.
type nonceFunc func(p *mldsa.Params, y []mldsa.Poly, ỹ []mldsa.NTTPoly, μ *[mldsa.MuSize]byte, attempt int)

// uniformNonce sets y = ExpandMask(H(fresh randomness, μ, ỹ)). That is FIPS 204's
// distribution exactly, and unpredictable if any one party's randomness is.
func uniformNonce(p *mldsa.Params, y []mldsa.Poly, ỹ []mldsa.NTTPoly, μ *[mldsa.MuSize]byte, _ int) {
	var seed [64]byte
	_, _ = rand.Read(seed[:]) // never fails
	h := digest.New("coordinator/nonce").Bytes(seed[:]).Bytes(μ[:])
	var packed [mldsa.PolySize]byte
	for i := range ỹ {
		h.Bytes(mldsa.Pack(packed[:0], ỹ[i:i+1]))
	}
	_, _ = h.Read(seed[:]) // never fails
	p.ExpandMask(y, &seed, 0)
	h.Wipe()
	clear(packed[:])
	clear(seed[:])
}

// New returns the coordinator of a group.
func New(m *group.Manifest) (*Coordinator, error) {
	if err := checkProfile(m); err != nil {
		return nil, err
	}
	return &Coordinator{manifest: m, nonce: uniformNonce}, nil
}

// Sign signs job.Mu. It replaces each signer that refuses, falls silent or
// cheats, for as long as T remain; after that its error is a *quorum.Error.
// The Result lists the faults even when there is an error.
func (c *Coordinator) Sign(ctx context.Context, job SignParams) (Result, error) {
	if job.Signers == nil {
		job.Signers = quorum.First(c.manifest.Signers())
	}
	if err := c.manifest.CheckSigners(job.Signers); errors.Is(err, fault.ErrInput) {
		return Result{}, err
	}
	if job.Batch < 0 || job.Batch > MaxBatch {
		return Result{}, fault.Input(fmt.Errorf("a batch has 1 to %d attempts, not %d", MaxBatch, job.Batch))
	}
	job.Timeout = cmp.Or(job.Timeout, DefaultTimeout)
	job.Batch = cmp.Or(job.Batch, BatchSize(0))

	s := &signing{Coordinator: c, job: job, binding: binding(c.manifest, &job.Mu), standby: job.Signers}
	defer s.hangUp()
	err := s.run(ctx)
	return s.result, err
}

// A round1 is one commitment from each signer of a set.
type round1 struct {
	set         quorum.Set
	commitments []digest.Digest

	// inherited marks commitments from an earlier signature, which a signer
	// may honestly have lost since.
	inherited bool
}

// takeAhead returns a round 1 that an earlier signature left for set, or nil.
func (c *Coordinator) takeAhead(set quorum.Set) *round1 {
	c.mu.Lock()
	defer c.mu.Unlock()
	for k, r := range slices.Backward(c.ahead) {
		if slices.Equal(r.set, set) {
			c.ahead = slices.Delete(c.ahead, k, k+1)
			return r
		}
	}
	return nil
}

func (c *Coordinator) keepAhead(r *round1) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.ahead) == maxAhead {
		c.ahead = slices.Delete(c.ahead, 0, 1)
	}
	r.inherited = true
	c.ahead = append(c.ahead, r)
}

// BatchSize trades work for flights, given the network's round trip to the
// farthest signer. About one attempt in five is accepted, so a batch of 16 fails
// once in 30. The time that a round takes would be the wrong measure: it grows
// with the load, and wider batches would add to that.
func BatchSize(roundTrip time.Duration) int {
	switch {
	case roundTrip < 3*time.Millisecond:
		return 4
	case roundTrip < 15*time.Millisecond:
		return 8
	default:
		return 16
	}
}
