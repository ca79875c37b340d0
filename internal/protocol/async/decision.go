package async

import (
	"crypto/hpke"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

const (
	decisionFormat = "quorate-decision"
	decisionTag    = "approval/decision"

	// MaxDenialReason bounds the reason for a denial, in bytes.
	MaxDenialReason = 1024
	// MaxDecisionSize bounds an encoded decision. The largest is an approval
	// for ML-DSA-87.
	MaxDecisionSize = 29 << 10
)

// A Decision is a signer's verified answer to a call.
type Decision struct {
	Signer   int
	Approves bool
	// Reason is why the signer denies.
	Reason string
	// Hash covers all of the decision but its signature.
	Hash digest.Digest

	sealed  [2][]byte // the halves, for server 1 and server 2
	encoded []byte
}

// Bytes returns the decision as it was signed.
func (d *Decision) Bytes() []byte { return d.encoded }

// Approve splits the signer's share into two fresh random halves, seals one to
// each server, and signs the whole (step 3). Each half alone is uniform.
func (c *Call) Approve(signer *group.Secrets) ([]byte, error) {
	if signer.Share == nil {
		return nil, fmt.Errorf("%s holds no share, and cannot approve", signer.Party)
	}
	if err := c.subject.checkTime(); err != nil {
		return nil, err
	}
	if err := signer.Check(c.subject.manifest); err != nil {
		return nil, err
	}
	sealed, err := c.sealHalves(signer.Share)
	if err != nil {
		return nil, err
	}
	return c.sign(&Decision{Signer: signer.Share.Index, Approves: true, sealed: sealed}, signer.Identity)
}

func (c *Call) sealHalves(share *group.Share) (sealed [2][]byte, err error) {
	p := c.subject.manifest.Params()
	halves := [2]mldsa.ShamirShare{p.NewShamirShare(), p.NewShamirShare()}
	defer halves[0].Wipe()
	defer halves[1].Wipe()
	if err := errors.Join(mldsa.Uniform(halves[0].S1, rand.Reader), mldsa.Uniform(halves[0].S2, rand.Reader)); err != nil {
		return sealed, err
	}
	mldsa.Sub(halves[1].S1, share.Secret.S1, halves[0].S1)
	mldsa.Sub(halves[1].S2, share.Secret.S2, halves[0].S2)

	packed := make([]byte, p.SecretSize())
	defer clear(packed)
	for i, half := range halves {
		if sealed[i], err = hpke.Seal(c.keys[i], kdf, aead, c.info(share.Index, i+1), half.Pack(packed[:0])); err != nil {
			return sealed, fmt.Errorf("cannot seal to the one-time key of %s: %w", group.Server(i+1), err)
		}
	}
	return sealed, nil
}

// Deny signs a refusal (step 3). It holds no secret.
func (c *Call) Deny(signer *group.Secrets, reason string) ([]byte, error) {
	if signer.Share == nil {
		return nil, fmt.Errorf("%s holds no share, and cannot deny", signer.Party)
	}
	if len(reason) > MaxDenialReason {
		return nil, fault.Input(fmt.Errorf("the reason is %d bytes, over the limit of %d; shorten it", len(reason), MaxDenialReason))
	}
	return c.sign(&Decision{Signer: signer.Share.Index, Reason: reason}, signer.Identity)
}

func (c *Call) sign(d *Decision, id *group.Identity) ([]byte, error) {
	w := wire.NewWriter(MaxDecisionSize).Header(decisionFormat, version).
		Fixed(c.subject.hash[:]).Fixed(c.hash[:]).Uint8(uint8(d.Signer)).Bool(d.Approves)
	if d.Approves {
		w.Bytes(d.sealed[0]).Bytes(d.sealed[1])
	} else {
		w.String(d.Reason)
	}
	return appendSignature(w.Finish(), decisionTag, id)
}

// Verify begins step 4. It requires that a member made a decision for this call,
// and that the deadline has not passed. The result points into encoded.
func (c *Call) Verify(encoded []byte) (*Decision, error) {
	m := c.subject.manifest
	r, d := wire.NewReader(encoded), &Decision{encoded: encoded}
	r.Header(decisionFormat, version)
	var subject, call digest.Digest
	r.Fixed(subject[:])
	r.Fixed(call[:])
	if d.Signer, d.Approves = int(r.Uint8()), r.Bool(); d.Approves {
		d.sealed = [2][]byte{r.Bytes(MaxDecisionSize / 2), r.Bytes(MaxDecisionSize / 2)}
	} else {
		d.Reason = r.String(MaxDenialReason)
	}
	r.Next(group.SignatureSize)

	size := m.Params().SecretSize() + sealOverhead
	switch err := r.Finish(); {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrAltered, err)
	case subject != c.subject.hash:
		return nil, ErrForeign
	case call != c.hash:
		return nil, ErrOtherKeys
	case d.Signer < 1 || d.Signer > m.Signers(),
		d.Approves && (len(d.sealed[0]) != size || len(d.sealed[1]) != size),
		!signedBy(encoded, decisionTag, m.Members[d.Signer-1].Identity):
		return nil, ErrAltered
	}
	if err := c.subject.checkTime(); err != nil {
		return nil, err
	}
	d.Hash = bodyHash(encoded, decisionTag)
	return d, nil
}
