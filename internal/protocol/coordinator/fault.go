package coordinator

import (
	"errors"
	"fmt"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
)

// A FaultKind says why a signer was left out.
type FaultKind int

// Only Cheated is an accusation.
const (
	Unavailable FaultKind = iota + 1 // it could not be reached, or refused the request
	Silent                           // it took the request, and then hung up or ran out of time
	Cheated                          // it sent something that no honest signer sends
)

func (k FaultKind) String() string {
	return [...]string{Unavailable: "unavailable", Silent: "silent", Cheated: "cheated"}[k]
}

func (k FaultKind) verb() string {
	return [...]string{Unavailable: "did not take part", Silent: "fell silent", Cheated: "cheated"}[k]
}

// A Fault is one signer's failure. The evidence convinces the coordinator, which
// cannot show it to others because it holds the signer's share.
type Fault struct {
	Signer int
	Kind   FaultKind
	Err    error
}

func (f Fault) Error() string {
	return fmt.Sprintf("%s %s: %v", group.Signer(f.Signer), f.Kind.verb(), f.Err)
}

func (f Fault) Unwrap() error { return f.Err }

// The checks that name a cheater.
var (
	errMalformed    = errors.New("its reply is malformed")
	errDisowned     = errors.New("it disowned a commitment that it had just made")
	errWrongOpening = errors.New("the share or seeds that it opened are not those of the manifest")
	errWrongSeed    = errors.New("the nonce seed that it opened is not the one it committed to")
	errWrongNonce   = errors.New("its nonce share is not the one that its secrets give")
	errWrongAnswer  = errors.New("its answer is not the one that its secrets give")
)

// ErrWithheld marks the silence of a signer that was asked to open its secrets.
// Some answer was wrong, and nothing shows that it was not this signer's.
var ErrWithheld = errors.New("an answer was wrong, and it did not open its secrets")

var errTimeout = errors.New("no reply in time")

// errNoCulprit can follow only from a manifest that CheckOpenings would refuse.
var errNoCulprit = errors.New("the answers are wrong although every signer followed the protocol: the manifest's shares or pair seeds do not fit together")

// noQuorum is the error of a Sign that ran out of signers.
func noQuorum(need, asked int, faults []Fault) error {
	missing := map[int]error{}
	for _, f := range faults {
		missing[f.Signer] = fmt.Errorf("it %s: %w", f.Kind.verb(), f.Err)
	}
	return fault.Refused(&quorum.Error{Need: need, Asked: asked, Missing: missing})
}
