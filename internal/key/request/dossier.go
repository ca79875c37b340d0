package request

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
)

// An Outcome is how a filed request stands, in any profile.
type Outcome string

// The outcomes. All but Open are endings.
const (
	Open      Outcome = "open"
	Signed    Outcome = "signed"
	Cancelled Outcome = "cancelled"
	Expired   Outcome = "expired"
	Denied    Outcome = "denied"
	Failed    Outcome = "failed"
)

// With ErrExpired, these say how a request has ended, for errors.Is.
var (
	ErrSigned    = errors.New("the request has been signed already")
	ErrCancelled = errors.New("the request was cancelled")
	ErrDenied    = errors.New("so many signers denied the request that too few are left")
	ErrFailed    = errors.New("the request failed")
)

var endings = map[Outcome]error{Signed: ErrSigned, Cancelled: ErrCancelled, Expired: ErrExpired, Denied: ErrDenied, Failed: ErrFailed}

// Err says why a request takes nothing more. It is nil unless o is an ending.
func (o Outcome) Err() error { return fault.Refused(endings[o]) }

// A Dossier is a filed request, with the statements about it that its holder has
// verified. How the request stands follows from them and from the clock.
type Dossier struct {
	*Filing
	Statements map[string]*Statement // by slot
}

// Slots lists the slots that are filled, in order.
func (d *Dossier) Slots() []string { return slices.Sorted(maps.Keys(d.Statements)) }

// Find returns the statement of an act, or nil. signer is 0 unless it is a signer's act.
func (d *Dossier) Find(a Act, signer int) *Statement {
	if s := d.Statements[(&Statement{Act: a, Signer: signer}).Slot()]; s != nil && s.Act == a {
		return s
	}
	return nil
}

// Beyond encodes the statements whose slots are not among those given.
func (d *Dossier) Beyond(slots []string) (encoded [][]byte) {
	for _, slot := range d.Slots() {
		if !slices.Contains(slots, slot) {
			encoded = append(encoded, d.Statements[slot].Marshal())
		}
	}
	return encoded
}

// Willing lists the signers that may be used and would take part now. An
// operator's denial outweighs its signer's allowance.
func (d *Dossier) Willing(m *group.Manifest) []int {
	return slices.DeleteFunc(slices.Sorted(slices.Values(d.Candidates(m))), func(i int) bool {
		return d.Find(Approval, i) == nil && (d.Find(Allowance, i) == nil || d.Find(Denial, i) != nil)
	})
}

// Outcome says how the request stands in the epoch of m. One of another epoch
// that had not ended has failed.
func (d *Dossier) Outcome(m *group.Manifest, now time.Time) Outcome {
	left := slices.DeleteFunc(slices.Clone(d.Candidates(m)), func(i int) bool { return d.Find(Denial, i) != nil })
	switch current := d.Manifest == m.Hash(); {
	case d.Find(Completion, 0) != nil:
		return Signed
	case d.Find(Cancellation, 0) != nil:
		return Cancelled
	case current && len(left) < m.Threshold:
		return Denied
	case !now.Before(d.Deadline):
		return Expired
	case !current:
		return Failed
	}
	return Open
}
