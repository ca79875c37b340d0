package quorum

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
)

// maxReasons is how many different reasons an Error spells out.
const maxReasons = 8

// An Error says that no T signers could sign, and who is missing.
type Error struct {
	Need    int           // T
	Asked   int           // how many signers the request allowed
	Missing map[int]error // why each of these signers cannot sign
	Notes   []string      // what went wrong that is not one signer's absence
}

// Unwrap gives fault.ErrNoQuorum alone. The signers' reasons stay text, so that
// no signer decides of which kind the request's failure is.
func (*Error) Unwrap() error { return fault.ErrNoQuorum }

// Is matches fault.ErrDenied if the refusals alone leave too few.
func (e *Error) Is(target error) bool {
	if target != fault.ErrDenied {
		return false
	}
	refusals := len(e.Refusals())
	return refusals > 0 && e.Asked-refusals < e.Need
}

// Refusals is for fault.Refusals.
func (e *Error) Refusals() (by []fault.Refusal) {
	for i, why := range e.Missing {
		if errors.Is(why, fault.ErrRefused) {
			by = append(by, fault.Refusal{Party: group.Signer(i).String(), Reason: why.Error()})
		}
	}
	return by
}

// Error lists signers with the same reason together, and after a few reasons only names.
func (e *Error) Error() string {
	var reasons []string
	names := map[string][]string{}
	for _, i := range slices.Sorted(maps.Keys(e.Missing)) {
		why := e.Missing[i].Error()
		if names[why] == nil && len(reasons) >= maxReasons {
			why = "other reasons; see quorate status"
		}
		if names[why] == nil {
			reasons = append(reasons, why)
		}
		names[why] = append(names[why], group.Signer(i).String())
	}
	count := fmt.Sprintf("%d of the %d are missing", len(e.Missing), e.Asked)
	if len(e.Missing) == 0 {
		count = fmt.Sprintf("%d could be asked", e.Asked)
	} else if len(e.Refusals()) == len(e.Missing) {
		count = fmt.Sprintf("%d of the %d refused", len(e.Missing), e.Asked)
	}
	parts := []string{fmt.Sprintf("%v: the key needs %d signers, and %s", fault.ErrNoQuorum, e.Need, count)}
	for _, why := range reasons {
		parts = append(parts, strings.Join(names[why], ", ")+": "+why)
	}
	return strings.Join(slices.Compact(append(parts, e.Notes...)), "; ")
}
