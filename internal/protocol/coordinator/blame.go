package coordinator

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
)

// blame follows a failed verdict. Each signer opens its secrets, and is judged
// on its own messages alone, so what others do cannot count against it.
func (b *batch) blame(ctx context.Context) error {
	openings, err := b.ask(ctx, &request{kind: kindOpen, sid: b.sid})
	if err != nil {
		return err
	}
	defer openings.wipe()
	for k, peer := range b.peers {
		if err := b.judge(k, openings[k]); err != nil {
			b.exclude(peer, Cheated, err) // unless it is excluded as silent already
		}
	}
	if err := b.intact(); err != nil {
		return err
	}
	return errNoCulprit
}

// judge recomputes the messages of the signer at position k from its opening.
func (b *batch) judge(k int, opening []byte) error {
	var r nonceSeed
	defer clear(r[:])
	p, index := b.manifest.Params(), b.set[k]
	body, ok := replyBody(opening, kindOpen, max(len(r), len(opening)-headerSize))
	if !ok {
		return errMalformed
	}
	copy(r[:], body)
	share, err := group.ParseShare(p, body[len(r):])
	if err != nil {
		return errMalformed
	}
	defer share.Wipe()
	if share.Index != index || share.Check(b.manifest) != nil {
		return errWrongOpening
	}
	if commitment(b.manifest, b.set, index, &r) != b.commitments[k] {
		return errWrongSeed
	}

	c, err := newContribution(p, share, b.set, b.sid, &r)
	if err != nil {
		return err
	}
	challenges := make([]*mldsa.Challenge, b.size)
	for n, a := range b.attempts {
		challenges[n] = a.challenge
	}
	nonces := c.appendNonces(make([]byte, 0, b.size*nonceSize(p)), b.size, uniformPart)
	defer clear(nonces)
	answers := c.appendAnswers(make([]byte, 0, b.size*answerSize(p)), challenges)
	defer clear(answers)
	if subtle.ConstantTimeCompare(nonces, b.nonces[k][headerSize+digest.Size:]) != 1 {
		return errWrongNonce
	}
	if subtle.ConstantTimeCompare(answers, b.answers[k][headerSize:]) != 1 {
		return errWrongAnswer
	}
	return nil
}

// ErrSeedsDiffer is wrapped when the two ends of a pair seed disagree.
var ErrSeedsDiffer = errors.New("the two ends of a pair seed differ")

// CheckOpenings is the coordinator's check before it signs a manifest, and what
// makes blame complete: under a manifest that passes, signers that follow the
// protocol never fail a verdict. shares[i-1] is what signer i has opened.
//
// Each share must match its entry in the manifest, all must lie on one
// polynomial of degree below T through a short key that matches t, and both
// ends of each pair seed must agree. The caller wipes the shares.
func CheckOpenings(m *group.Manifest, shares []*group.Share) error {
	if err := checkProfile(m); err != nil {
		return err
	}
	if len(shares) != m.Signers() {
		return fmt.Errorf("%d of the %d signers have opened their shares", len(shares), m.Signers())
	}
	indices, secrets := make([]int, len(shares)), make([]mldsa.ShamirShare, len(shares))
	for k, share := range shares {
		if share == nil || share.Index != k+1 {
			return fmt.Errorf("%s has not opened its own share", group.Signer(k+1))
		}
		if err := share.Check(m); err != nil {
			return err
		}
		for j, other := range shares[:k] {
			if subtle.ConstantTimeCompare(share.Seeds[j][:], other.Seeds[k][:]) != 1 {
				return fmt.Errorf("%s and %s: %w", group.Signer(j+1), group.Signer(k+1), ErrSeedsDiffer)
			}
		}
		indices[k], secrets[k] = share.Index, share.Secret
	}
	key, err := shamir.CombineSecret(indices, secrets, m.Threshold)
	if err != nil {
		return err
	}
	defer key.Wipe()
	return m.Key.CheckSecret(key)
}
