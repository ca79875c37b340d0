package mpcsign

import (
	"context"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
)

// The checks of this package. Those of the layers below can end a run too.
const (
	// CheckResponse is that the opened shares add up to a z that answers the challenge.
	CheckResponse abort.Check = "response"
	// CheckBudget is that the leader orders no refill of a full pool.
	CheckBudget abort.Check = "pool size"
)

// All that the signer opens or publishes.
const (
	labelSettings = "settings"
	labelAnswer   = "answer"
	labelImage    = "image of a key share"
	labelShort    = "key is short"
	labelW1       = "w1"
	labelAccept   = "accept"
	labelZ        = "share of z"
)

// A signer is one party's side of Load, Prepare and Respond. All parties make
// the same calls in the same order. After any error but ErrLoadRefused, the
// caller must end the run.
type signer struct {
	*circuits
	e  *engine.Engine
	pk *mldsa.PublicKey

	// Tests replace these two, to fix a nonce and to make a party cheat.
	random func(ctx context.Context, width, lanes int) (engine.Word, error)
	inputs func(to engine.Reservation, values []uint32) []engine.Assignment
}

func newSigner(e *engine.Engine, pk *mldsa.PublicKey, c *circuits) *signer {
	return &signer{circuits: c, e: e, pk: pk, random: e.Random, inputs: inputs}
}

// last is the party that receives private outputs and adds public constants.
func (s *signer) last() int { return s.parties - 1 }

// zeroImages returns the images of a relation that holds with no public part.
func (s *signer) zeroImages(polys int) [][]mldsa.Poly {
	images := make([][]mldsa.Poly, s.parties)
	zero := make([]mldsa.Poly, polys)
	for i := range images {
		images[i] = zero
	}
	return images
}
