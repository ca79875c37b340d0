package pairwise

import (
	"context"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/pairwise/engine"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// All that the signer opens or publishes.
const (
	labelImage  = "image of a key share"
	labelShort  = "key is short"
	labelW1     = "w1"
	labelAccept = "accept"
	labelZ      = "share of z"
)

// A signer is the [mpcsign.Engine] of this package, and its [mpcsign.JobLoader].
type signer struct {
	*circuits
	e    *engine.Engine
	mesh link.Mesh
	pk   *mldsa.PublicKey

	perJob bool                 // each job brings a share
	share  *mldsa.AdditiveShare // otherwise the caller's, until Load

	// Tests replace these two, to fix a nonce and to make a party cheat.
	random func(ctx context.Context, width, lanes int) (engine.Word, error)
	inputs func(to engine.Reservation, values []uint32) []engine.Assignment
}

func (s *signer) JobLoader() mpcsign.JobLoader {
	if s.perJob {
		return s
	}
	return nil
}

func (s *signer) Sizes(memory int64, attempts, loads int) mpcsign.Sizes {
	return s.newSizes(s.e.RoundTrip(), memory, attempts, loads)
}

func (s *signer) Gates() mpcsign.Gates     { return s.gates() }
func (s *signer) RoundTrip() time.Duration { return s.e.RoundTrip() }
func (s *signer) Orders() link.Mesh        { return s.mesh }
func (s *signer) Close()                   { s.e.Close() }

func (s *signer) Agree(ctx context.Context, value digest.Digest) error { return s.e.Agree(ctx, value) }

func (s *signer) Exchange(ctx context.Context, label string, message []byte) ([][]byte, error) {
	return s.e.Exchange(ctx, label, message)
}

func (s *signer) Broadcast(ctx context.Context, label string, message []byte) ([][]byte, error) {
	messages, err := s.e.Publish(ctx, label, message)
	if err == nil {
		err = s.e.Settle(ctx)
	}
	if err != nil {
		return nil, err
	}
	return messages, nil
}

func (s *signer) expect(n need) { s.e.Expect(n.bits, n.triples) }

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
