package async

import (
	"crypto/hpke"
	"errors"
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
)

// MaxPerSigner is how many approvals a box takes from one signer. A signer may
// need more than one if its first is set aside.
const MaxPerSigner = 3

// Reasons for which an approval is set aside. A server cannot always tell its
// signer's fault from the other server's lie, and says so.
var (
	ErrHalfUnopened = errors.New("this server's half does not open")
	ErrPeerUnopened = errors.New("the other server reports that its half does not open: the fault is this signer's, or the other server's")
	ErrWrongShare   = errors.New("the halves are not this signer's share: the fault is this signer's, or the other server's")
)

// A Box holds one server's halves for one call. It is not safe for concurrent
// use.
type Box struct {
	call    *Call
	key     *Key
	entries []*entry
	failed  [][]int // the sets of signers that did not give the key
}

type entry struct {
	signer  int
	hash    digest.Digest
	half    mldsa.ShamirShare // halves are combined as the shares would be
	image   []mldsa.Poly      // A·h1 + h2; nil if the half did not open
	settled bool              // whether the other server's image has been added
	fault   error             // why the approval is set aside
}

func (e *entry) valid() bool { return e.settled && e.fault == nil }

// NewBox returns an empty box for the server that holds key, which must be one
// of the call's. The box takes key over, and wipes it in Wipe.
func NewBox(c *Call, key *Key) *Box { return &Box{call: c, key: key} }

func (b *Box) find(hash digest.Digest) *entry {
	if i := slices.IndexFunc(b.entries, func(e *entry) bool { return e.hash == hash }); i >= 0 {
		return b.entries[i]
	}
	return nil
}

// Room returns an error if Add would refuse d.
func (b *Box) Room(d *Decision) error {
	if !d.Approves {
		return errors.New("a denial holds no half")
	}
	count := 0
	for _, e := range b.entries {
		if e.hash == d.Hash {
			return ErrRepeated
		}
		if e.signer == d.Signer {
			count++
		}
	}
	if count >= MaxPerSigner {
		return fmt.Errorf("%w, %d times, which is the limit", ErrRepeated, count)
	}
	return nil
}

// Add opens this server's half of an approval that the box's call has verified
// (step 4). The approval counts once Settle has passed it.
func (b *Box) Add(d *Decision) error {
	if err := b.Room(d); err != nil {
		return err
	}
	e := &entry{signer: d.Signer, hash: d.Hash}
	var err error
	if e.half, err = b.open(d); err != nil {
		e.fault = ErrHalfUnopened
	} else {
		e.image = b.call.subject.manifest.Key.Image(e.half)
	}
	b.entries = append(b.entries, e)
	return nil
}

func (b *Box) open(d *Decision) (mldsa.ShamirShare, error) {
	private, err := b.key.private()
	if err != nil {
		return mldsa.ShamirShare{}, err
	}
	packed, err := hpke.Open(private, kdf, aead, b.call.info(d.Signer, b.key.server), d.sealed[b.key.server-1])
	if err != nil {
		return mldsa.ShamirShare{}, err
	}
	defer clear(packed)
	return b.call.subject.manifest.Params().UnpackShare(packed)
}

// Image returns A·h1 + h2 of this server's half of an approval, for the other
// server (step 4). It is empty if the half did not open, or the box lacks the
// approval. Nothing else that depends on one half ever leaves a box.
func (b *Box) Image(hash digest.Digest) []byte {
	if e := b.find(hash); e != nil {
		return mldsa.Pack(nil, e.image)
	}
	return nil
}

// Settle ends step 4 with the other server's Image. Unless the two sum to
// the signer's t_i, the approval is set aside. The first verdict stands.
func (b *Box) Settle(hash digest.Digest, peerImage []byte) {
	e := b.find(hash)
	if e == nil || e.settled {
		return
	}
	e.settled = true
	if e.fault == nil {
		e.fault = b.checkImages(e, peerImage)
	}
	if e.fault != nil {
		e.half.Wipe()
	}
}

func (b *Box) checkImages(e *entry, peerImage []byte) error {
	if len(peerImage) == 0 {
		return ErrPeerUnopened
	}
	sum := make([]mldsa.Poly, len(e.image))
	if mldsa.Unpack(sum, peerImage) != nil {
		return ErrWrongShare
	}
	mldsa.Add(sum, sum, e.image)
	if group.ImageHash(e.signer, sum) != b.call.subject.manifest.Members[e.signer-1].Image {
		return ErrWrongShare
	}
	return nil
}

// Approved lists in order the signers with an approval that is not set aside,
// whether or not it is settled yet.
func (b *Box) Approved() []int {
	var signers []int
	for _, e := range b.entries {
		if e.fault == nil {
			signers = append(signers, e.signer)
		}
	}
	slices.Sort(signers)
	return slices.Compact(signers)
}

// SetAside says, for each signer whose every approval is set aside, why.
func (b *Box) SetAside() map[int]error {
	faults := map[int]error{}
	for _, e := range b.entries {
		faults[e.signer] = e.fault
	}
	for _, signer := range b.Approved() {
		delete(faults, signer)
	}
	return faults
}

// Signers returns the signers of set, which must be exactly T valid approvals
// from distinct members, in the order of those members (step 5).
func (b *Box) Signers(set Set) ([]int, error) {
	if t := b.call.subject.manifest.Threshold; len(set) != t {
		return nil, fmt.Errorf("%w: it has %d, and the threshold is %d", ErrBadSet, len(set), t)
	}
	signers := make([]int, len(set))
	for i, hash := range set {
		e := b.find(hash)
		if e == nil || !e.valid() {
			return nil, fmt.Errorf("%w: this server holds no valid approval %s", ErrBadSet, hash.Short())
		}
		if signers[i] = e.signer; i > 0 && signers[i] <= signers[i-1] {
			return nil, fmt.Errorf("%w: signer-%d is repeated or out of order", ErrBadSet, e.signer)
		}
	}
	return signers, nil
}

// Combine returns this server's additive share of the key (step 5), for the
// caller to Load and wipe: the Lagrange sum of its halves of the approvals in set.
// The other server may have chosen set, so nothing about it is taken on trust.
func (b *Box) Combine(set Set) (mldsa.AdditiveShare, error) {
	if err := b.call.subject.checkTime(); err != nil {
		return mldsa.AdditiveShare{}, err
	}
	if b.Exhausted() {
		return mldsa.AdditiveShare{}, ErrExhausted
	}
	signers, err := b.Signers(set)
	if err != nil {
		return mldsa.AdditiveShare{}, err
	}
	λ, err := shamir.Lagrange(signers)
	if err != nil {
		return mldsa.AdditiveShare{}, err
	}
	a := b.call.subject.manifest.Params().NewAdditiveShare()
	for i, hash := range set {
		a.AddScaled(b.find(hash).half, λ[i])
	}
	return a, nil
}

// Wipe overwrites the one-time key and every half, and empties the box.
func (b *Box) Wipe() {
	b.key.Wipe()
	for _, e := range b.entries {
		e.half.Wipe()
	}
	b.entries = nil
}
