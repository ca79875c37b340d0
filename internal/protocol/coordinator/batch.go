package coordinator

import (
	"context"
	"errors"
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
)

// A batch is the coordinator's side of rounds 2 and 3, for several attempts at
// once. Its contents determine the key, and run wipes them.
type batch struct {
	*signing
	*round1

	size     int
	sid      digest.Digest
	attempts []*attempt
	scratch  *scratch

	nonces, answers replies // as received, for blame
}

type attempt struct {
	ỹ         []mldsa.NTTPoly // Σ Y_i
	y, w, w1  []mldsa.Poly
	challenge *mldsa.Challenge
}

func (b *batch) wipe() {
	b.nonces.wipe()
	b.answers.wipe()
	b.scratch.release()
}

// run sets the result's signature if an attempt is accepted. It returns round 1
// of the next batch, which the signers send along with their nonces.
func (b *batch) run(ctx context.Context) (*round1, error) {
	b.scratch = newScratch()
	defer b.wipe()
	next, complete, err := b.collectNonces(ctx)
	if err != nil || !complete {
		return next, err
	}
	b.result.Batches++
	if err := b.collectAnswers(ctx); err != nil {
		return nil, err
	}
	λ, err := shamir.Lagrange(b.set)
	if err != nil {
		return nil, err
	}
	for n := 0; n < b.size && b.result.Signature == nil; n++ {
		b.result.Attempts++
		if err := b.finish(ctx, n, λ); err != nil {
			return nil, err
		}
	}
	return next, nil
}

// collectNonces is round 2. It is not complete if a signer has lost a commitment
// that it made ahead; the next batch then has fresh ones from everybody.
func (b *batch) collectNonces(ctx context.Context) (next *round1, complete bool, err error) {
	b.sid = sessionID(b.manifest, b.set, b.commitments)
	b.nonces, err = b.ask(ctx, &request{kind: kindNonce, set: b.set, commitments: b.commitments, attempts: b.size})
	if err != nil {
		return nil, false, err
	}
	p := b.manifest.Params()
	for range b.size {
		b.attempts = append(b.attempts, &attempt{ỹ: b.scratch.ntts.take(p.L)})
	}
	next = &round1{set: b.set, commitments: make([]digest.Digest, len(b.set))}
	complete = true
	part := b.scratch.ntts.take(p.L)
	for k, peer := range b.peers {
		body, stale := replyBody(b.nonces[k], kindStale, digest.Size)
		if stale && !b.inherited {
			b.exclude(peer, Cheated, errDisowned)
		}
		if !stale {
			var ok bool
			body, ok = replyBody(b.nonces[k], kindNonce, digest.Size+b.size*nonceSize(p))
			if !ok || !b.addNonces(part, body[digest.Size:]) {
				b.exclude(peer, Cheated, errMalformed)
			}
		}
		copy(next.commitments[k][:], body)
		complete = complete && !stale
	}
	return next, complete, b.intact()
}

// addNonces adds one signer's Y_i to the ỹ of each attempt, by way of part.
func (b *batch) addNonces(part []mldsa.NTTPoly, packed []byte) (ok bool) {
	size := nonceSize(b.manifest.Params())
	for n, a := range b.attempts {
		if mldsa.Unpack(part, packed[n*size:][:size]) != nil {
			return false
		}
		mldsa.Add(a.ỹ, a.ỹ, part)
	}
	return true
}

// collectAnswers is step 3a, and waits for 3b. Of each nonce, only w1 leaves the
// coordinator.
func (b *batch) collectAnswers(ctx context.Context) (err error) {
	p := b.manifest.Params()
	q := &request{kind: kindAnswer, sid: b.sid, w1: make([][]byte, b.size)}
	for n, a := range b.attempts {
		a.y, a.w, a.w1 = b.scratch.polys.take(p.L), b.scratch.polys.take(p.K), b.scratch.polys.take(p.K)
		b.nonce(p, a.y, a.ỹ, &b.job.Mu, b.result.Attempts+n)
		b.manifest.Key.Mul(a.w, a.y)
		p.HighBits(a.w1, a.w)
		q.w1[n] = p.EncodeW1(nil, a.w1)
		a.challenge = p.ChallengeEncoded(&b.job.Mu, q.w1[n])
	}
	if b.answers, err = b.ask(ctx, q); err != nil {
		return err
	}
	for k, peer := range b.peers {
		if _, ok := replyBody(b.answers[k], kindAnswer, b.size*answerSize(p)); !ok {
			b.exclude(peer, Cheated, errMalformed)
		}
	}
	return b.intact()
}

// finish is step 3c. It judges the answers to attempt n, and then goes on as
// FIPS 204, Algorithm 7 does from line 20. An ordinary rejection is no error.
func (b *batch) finish(ctx context.Context, n int, λ []mldsa.Element) error {
	key, p, a := b.manifest.Key, b.manifest.Params(), b.attempts[n]
	uHat := b.scratch.ntts.take(p.L + p.K)
	if err := b.combine(uHat, n, λ); err != nil {
		return err
	}
	u, ok := verdict(key, a.challenge, uHat, b.scratch)
	if !ok {
		return b.blame(ctx)
	}

	z, r := a.y, a.w
	mldsa.Add(z, a.y, u.S1)
	mldsa.Sub(r, a.w, u.S2)
	if !p.Accepts(z, r) {
		return nil
	}
	signature, err := key.Finish(a.challenge, a.w1, z)
	if errors.Is(err, mldsa.ErrRejected) {
		return nil
	}
	if err == nil {
		err = key.VerifyMu(&b.job.Mu, signature)
	}
	if err != nil {
		return fmt.Errorf("the coordinator's own computation is faulty: %w", err)
	}
	b.result.Signature = signature
	return nil
}

// combine sets û, which is zero on entry, to the NTT of u1 = Σ λ_i·z_i − ỹ and
// u2 = Σ V_i. With honest signers these are c·s1 and c·s2.
func (b *batch) combine(uHat []mldsa.NTTPoly, n int, λ []mldsa.Element) error {
	p := b.manifest.Params()
	u1, u2, answer := uHat[:p.L], uHat[p.L:], b.scratch.ntts.take(p.L+p.K)
	for k, peer := range b.peers {
		if mldsa.Unpack(answer, b.answers[k][headerSize+n*answerSize(p):][:answerSize(p)]) != nil {
			b.exclude(peer, Cheated, errMalformed)
		}
		mldsa.AddScaled(u1, answer[:p.L], λ[k])
		mldsa.Add(u2, u2, answer[p.L:])
	}
	mldsa.Sub(u1, u1, b.attempts[n].ỹ)
	return b.intact()
}

// verdict returns u for û, and reports whether ‖u1‖∞ ≤ β, ‖u2‖∞ ≤ β and
// A·u1 + u2 = c·t. A wrong u that passed would differ from the right one by a
// short vector in the kernel of [A | I], which nobody can find; so the outcome
// says nothing about the key. Which condition fails could, so all three are
// always computed and only their conjunction is used.
func verdict(key *mldsa.PublicKey, c *mldsa.Challenge, uHat []mldsa.NTTPoly, s *scratch) (u mldsa.Secret, ok bool) {
	p := key.Params()
	u = mldsa.Secret{S1: s.polys.take(p.L), S2: s.polys.take(p.K)}
	mldsa.InverseNTT(u.S1, uHat[:p.L])
	mldsa.InverseNTT(u.S2, uHat[p.L:])
	residual := s.ntts.take(p.K)
	key.Residual(residual, uHat[:p.L], c)
	mldsa.Add(residual, residual, uHat[p.L:])
	return u, mldsa.Excess(u.S1, p.Beta)|mldsa.Excess(u.S2, p.Beta)|mldsa.Excess(residual, 0) == 0
}
