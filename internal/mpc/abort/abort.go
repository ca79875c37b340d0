// Package abort defines the error for a failed check in a multi-party run.
//
// A failed check means that some party deviated from the protocol. A timeout or
// a lost connection is never an [Error], though it ends a run too.
package abort

import (
	"errors"
	"fmt"
)

// A Check names one of the protocol's checks. Each package declares its own.
type Check string

// Malformed is the check that a message has the expected length and encoding.
const Malformed Check = "message format"

// Agreement is the check that all parties hold the same value.
const Agreement Check = "agreement"

// Unknown stands for the peer when a check cannot tell who made it fail.
const Unknown = -1

// An Error reports a failed check. Peer is what this party saw; it proves
// nothing to the others.
type Error struct {
	Check Check
	Peer  int // index in the run's mesh, or Unknown
}

// New returns the error for a check that peer failed.
func New(check Check, peer int) error { return &Error{Check: check, Peer: peer} }

// Joint returns the error for a check on the sum of all parties' messages. It
// names a peer only if self has just one.
func Joint(check Check, self, parties int) error {
	if parties == 2 {
		return New(check, 1-self)
	}
	return New(check, Unknown)
}

func (e *Error) Error() string {
	if e.Peer == Unknown {
		return fmt.Sprintf("run aborted: the %s check failed, and does not show which party caused it", e.Check)
	}
	return fmt.Sprintf("run aborted: computing party %d failed the %s check", e.Peer, e.Check)
}

// As returns the failed check in err's chain, if there is one.
func As(err error) (*Error, bool) { return errors.AsType[*Error](err) }
