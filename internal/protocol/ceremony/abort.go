package ceremony

import (
	"errors"
	"fmt"
	"strings"

	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/mpc/abort"
)

// A Reason names the check that ended a ceremony, or that refused a consent or
// a certificate. Errors match their Reason under [errors.Is].
type Reason string

func (r Reason) Error() string { return string(r) }

// Reasons that are no evidence of cheating.
const (
	ErrMissing  Reason = "no word before the deadline"
	ErrLost     Reason = "lost the connection"
	ErrReported Reason = "a participant gave up"
	ErrTerms    Reason = "the participants disagree on the terms"
	ErrStorage  Reason = "cannot store the new epoch"
)

// Reasons that come from a message which no honest participant sends.
const (
	ErrMalformed Reason = "malformed message"
	ErrView      Reason = "a message belongs to another ceremony, or someone told different participants different things"
	ErrCoin      Reason = "a coin does not match its commitment"
	ErrPublicKey Reason = "the computing parties announce different public keys"
	ErrShares    Reason = "the old shares do not give the key"
	ErrTotal     Reason = "the computing parties disagree on what they have dealt"
	ErrDegree    Reason = "the dealt shares do not lie on one polynomial of degree below the threshold"
	ErrConstant  Reason = "the dealt shares do not share what the dealers hold"
	ErrImages    Reason = "the members' t_i do not lie on one polynomial through t"
	ErrCompute   Reason = "the joint computation failed"
	ErrOpening   Reason = "a member's opening to the coordinator is wrong"
	ErrSignature Reason = "a signature on the new epoch is missing or wrong"
)

// Reasons that come from the rules for changing epoch.
const (
	ErrConsents Reason = "too few valid consents"
	ErrExpired  Reason = "the proposal's deadline has passed"
	ErrBase     Reason = "the proposal does not start from this home's epoch"
	ErrNumber   Reason = "the proposal's epoch number cannot be used"
	ErrManifest Reason = "the new manifest is not the one proposed"
	ErrGap      Reason = "earlier certificates are needed first"
	ErrStale    Reason = "this home is an out-of-date copy"
	ErrFork     Reason = "the chain of epochs forks"
	ErrHeld     Reason = "this signer holds refreshes back"
	// ErrUndecided is a ceremony that every seat may have signed.
	ErrUndecided Reason = "the outcome is undecided"
)

// An Abort says why a ceremony ended without a certificate at one participant.
// If that was at StepSign, another may have one.
type Abort struct {
	Step   Step
	Reason Reason
	// Parties are those that the failure points to, if it points to any. It
	// proves nothing about them to anyone else.
	Parties []string
	// Cause adds detail, and may be nil.
	Cause error
}

func (a *Abort) Error() string {
	return "the ceremony was aborted while " + a.Step.String() + ": " + a.why()
}

func (a *Abort) why() string {
	text := string(a.Reason)
	if len(a.Parties) > 0 {
		text += " (" + strings.Join(a.Parties, ", ") + ")"
	}
	if a.Cause != nil {
		text += ": " + withoutIndex(a.Cause)
	}
	return text
}

// withoutIndex words an error of the layers below, which know a participant only
// by its index in some mesh. Parties has its name.
func withoutIndex(err error) string {
	text := err.Error()
	if failed, ok := abort.As(err); ok && failed.Peer != abort.Unknown {
		text = strings.Replace(text, failed.Error(), fmt.Sprintf("it failed the %s check", failed.Check), 1)
	}
	if lost, ok := errors.AsType[*link.PeerError](err); ok {
		text = strings.Replace(text, lost.Error(), withoutIndex(lost.Err), 1)
	}
	return text
}

// Unwrap returns the Reason and the Cause.
func (a *Abort) Unwrap() []error {
	if a.Cause == nil {
		return []error{a.Reason}
	}
	return []error{a.Reason, a.Cause}
}
