package fault

import (
	"slices"
	"strings"
)

// A Refusal is one party's no.
type Refusal struct{ Party, Reason string }

type denial struct {
	error
	by []Refusal
}

func (d denial) Unwrap() error       { return d.error }
func (d denial) Refusals() []Refusal { return append(slices.Clone(d.by), Refusals(d.error)...) }

// Denied marks err as ErrDenied by some parties, and keeps its text. Nil stays nil.
func Denied(err error, by ...Refusal) error {
	if err == nil {
		return nil
	}
	return &denial{mark(err, ErrDenied), by}
}

// Refusals returns, by name, the parties that err says have refused. An error says
// so by a method of this name.
func Refusals(err error) (all []Refusal) {
	switch e := err.(type) { //nolint:errorlint // this is the unwrapping
	case interface{ Refusals() []Refusal }:
		all = slices.Clone(e.Refusals())
	case interface{ Unwrap() error }:
		return Refusals(e.Unwrap())
	case interface{ Unwrap() []error }:
		for _, err := range e.Unwrap() {
			all = append(all, Refusals(err)...)
		}
	}
	slices.SortStableFunc(all, func(a, b Refusal) int { return strings.Compare(a.Party, b.Party) })
	return slices.CompactFunc(all, func(a, b Refusal) bool { return a.Party == b.Party })
}
