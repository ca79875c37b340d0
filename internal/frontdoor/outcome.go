package frontdoor

import (
	"errors"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/request"
)

// An Outcome is how a signature ended. Each API has its own code for each.
type Outcome string

const (
	Signed Outcome = "signed"
	// Invalid is a request that no group could sign.
	Invalid Outcome = "invalid"
	// Refused is a policy's or a person's no. Asking again will not help.
	Refused Outcome = "refused"
	// NoQuorum is a group of which too few are up. Asking again may help.
	NoQuorum Outcome = "no_quorum"
	// TimedOut is a request that used all its time, as when nobody approved it.
	TimedOut Outcome = "timed_out"
)

var outcomes = []Outcome{Signed, Invalid, Refused, NoQuorum, TimedOut}

var errTimeout = errors.New("no signature came in the time that --timeout allows")

// OutcomeOf sorts an error of Door.Sign or Door.InTurn.
func OutcomeOf(err error) Outcome {
	switch {
	case err == nil:
		return Signed
	case errors.Is(err, errTimeout), errors.Is(err, ErrBusy), errors.Is(err, request.ErrExpired):
		return TimedOut
	case errors.Is(err, fault.ErrDenied), errors.Is(err, request.ErrNoExternalMu):
		return Refused
	case errors.Is(err, fault.ErrNoQuorum):
		return NoQuorum
	case errors.Is(err, fault.ErrInput):
		return Invalid
	}
	return NoQuorum
}
