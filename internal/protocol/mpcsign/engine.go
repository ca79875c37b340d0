package mpcsign

import (
	"context"
	"errors"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
)

// An Engine is one party's side of Load, Prepare and Respond. How the key is
// shared, and among how many parties, is its own affair. All parties make the
// same calls in the same order. After any error but [ErrLoadRefused], the run ends.
//
// A Run makes one call at a time, unless it has a [ConcurrentEngine].
type Engine interface {
	// Load loads the share that the engine was started with. It is called once,
	// before any Prepare, unless there is a JobLoader.
	Load(ctx context.Context) (Key, error)
	// JobLoader is nil unless each job brings a share.
	JobLoader() JobLoader
	// Prepare makes count attempts that have passed all checks. If key is not nil,
	// it is the one that they will be used with.
	Prepare(ctx context.Context, count int, key Key) ([]Attempt, error)
	// Respond answers attempts side by side, once all parties have confirmed μ. It
	// erases them, whatever happens. It returns the signature of the first that is
	// accepted, or nil if all are rejected, and the number rejected before it.
	Respond(ctx context.Context, attempts []Attempt, key Key, μ *[mldsa.MuSize]byte) (signature []byte, rejected int, err error)

	// Sizes cuts the wanted pool down to the memory, alike at every party.
	Sizes(memory int64, attempts, loads int) Sizes
	// Gates is what the steps cost.
	Gates() Gates
	// RoundTrip is as measured at the start.
	RoundTrip() time.Duration

	// Orders is where the leader's orders travel, between the engine's calls: the
	// mesh on which it responds.
	Orders() link.Mesh
	// Agree fails unless all parties give the same value.
	Agree(ctx context.Context, value digest.Digest) error
	// Exchange sends all parties a message, and returns everyone's, by party and
	// all of one length. A cheater can send each party a different one.
	Exchange(ctx context.Context, label string, message []byte) ([][]byte, error)
	// Broadcast is Exchange, and fails unless the honest parties hold the same.
	Broadcast(ctx context.Context, label string, message []byte) ([][]byte, error)

	// Close erases all that the engine holds.
	Close()
}

// A ConcurrentEngine can be in one Prepare beside any other call, so that no request
// waits behind a refill. It has no JobLoader, and its Sizes are upper limits.
type ConcurrentEngine interface {
	Engine
	// Pace is what suits a round trip. Only the leader's counts.
	Pace(roundTrip time.Duration) Pace
}

// A Pace is how a concurrent run works while there is little demand.
type Pace struct {
	Width   int // attempts answered side by side
	Batch   int // fewest attempts worth the flights of a Prepare
	Reserve int // attempts kept ready
}

// A JobLoader is Load for a run in which each job brings additive shares, as in
// profile async.
type JobLoader interface {
	// PrepareLoad does the part of one Load that needs no share.
	PrepareLoad(ctx context.Context) (PreparedLoad, error)
	// AcceptImages takes what each party gave as its packed A·a1_i + a2_i. It
	// returns them decoded, once all parties hold the same and they add up to t.
	AcceptImages(ctx context.Context, packed [][]byte) ([][]mldsa.Element, error)
	// FinishLoad loads a share with the accepted images, and uses l up.
	FinishLoad(ctx context.Context, l PreparedLoad, share mldsa.AdditiveShare, images [][]mldsa.Element) (Key, error)
}

// What an engine makes is opaque to a Run, which can only hand it back to that
// engine or erase it. The methods that do nothing keep the three apart.
type (
	// A Key is one party's part of a loaded key.
	Key interface {
		IsKey()
		Wipe()
	}
	// An Attempt is one party's part of a nonce. It answers one challenge.
	Attempt interface {
		IsAttempt()
		Wipe()
	}
	// A PreparedLoad serves one Load.
	PreparedLoad interface {
		IsPreparedLoad()
		Wipe()
	}
)

// Sizes are the numbers that all parties of a run work by.
type Sizes struct {
	Width           int // attempts answered side by side
	Batch           int // most attempts prepared at once
	Attempts, Loads int // kept ready
}

// Gates counts AND gates.
type Gates struct {
	Load             int // once for each key
	Prepare, Respond int // for each attempt
}

// The checks that every engine's run has. An engine adds its own.
const (
	// CheckResponse is that the opened shares add up to a z that answers the challenge.
	CheckResponse abort.Check = "response"
	// CheckBudget is that the leader orders no refill of a full pool.
	CheckBudget abort.Check = "pool size"
)

// ErrLoadRefused means that the parties' shares do not add up to the private
// key. Whether they do depends on the errors in them, and not on the key.
var ErrLoadRefused = errors.New("the shares do not add up to the key")

// An ImageError is an [ErrLoadRefused] in which the images do not add up to t.
type ImageError struct {
	// Images holds what each party gave as A·a1_i + a2_i.
	Images [][]mldsa.Element
}

func (e *ImageError) Error() string { return ErrLoadRefused.Error() + ": their images do not match t" }
func (e *ImageError) Unwrap() error { return ErrLoadRefused }
