package majority

import (
	"context"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/mldsa"
	mpc "github.com/quorate/quorate/internal/mpc/majority"
	"github.com/quorate/quorate/internal/protocol/mpcsign"
)

// All that the signer opens or publishes, besides Load's points and the checks.
const (
	labelRoundTrip = "round trip"
	labelShort     = "key is short"
	labelσ         = "s − σ'"
	labelNonce     = "y − y'"
	labelW1        = "w1"
	labelδ         = "c·σ + g"
	labelFactors   = "masked factors"
	labelH         = "h + a"
	labelVerdict   = "verdict"
	labelZ         = "z"
)

// A signer is the [mpcsign.ConcurrentEngine] of this package.
type signer struct {
	*circuits
	pk        *mldsa.PublicKey
	run       *mpc.Run
	roundTrip time.Duration

	mesh   link.Mesh // under online
	online *mpc.Channel
	share  mldsa.ShamirShare // the caller's, until Load

	// These belong to Prepare.
	refills *mpc.Channel
	lastJob uint64 // Load's is 0
	// Tests replace this, to fix a nonce.
	nonceBits func(job *mpc.Job, width, lanes int) []mpc.Bits
}

func (s *signer) JobLoader() mpcsign.JobLoader { return nil }
func (s *signer) Gates() mpcsign.Gates         { return s.gates }
func (s *signer) RoundTrip() time.Duration     { return s.roundTrip }
func (s *signer) Orders() link.Mesh            { return s.mesh }
func (s *signer) Close()                       { s.run.Close() }

func (s *signer) Agree(ctx context.Context, value digest.Digest) error {
	return s.online.Agree(ctx, value)
}

func (s *signer) Exchange(ctx context.Context, label string, message []byte) ([][]byte, error) {
	return s.online.Exchange(ctx, label, message)
}

func (s *signer) Broadcast(ctx context.Context, label string, message []byte) ([][]byte, error) {
	return s.online.Broadcast(ctx, label, message)
}

// held is the number of shares that this party holds of every value.
func (s *signer) held() int { return len(s.run.Held()) }
