// Package quorum holds what the profiles share in finding T signers: a set of
// them, the search for one, and the error when there is none. Each profile ranks
// the candidates in its own way.
package quorum

import (
	"slices"
	"strconv"
	"strings"

	"github.com/quorate/quorate/internal/key/group"
)

// A Set lists signers in ascending order, each once.
type Set []int

// Of returns the set of signers, which may come in any order and repeat.
func Of(signers ...int) Set { return slices.Compact(slices.Sorted(slices.Values(signers))) }

// First returns signers 1 to n.
func First(n int) Set {
	s := make(Set, n)
	for k := range s {
		s[k] = k + 1
	}
	return s
}

// Has reports whether signer is in s.
func (s Set) Has(signer int) bool { return slices.Contains(s, signer) }

// HasAll reports whether all of other are in s.
func (s Set) HasAll(other Set) bool {
	return !slices.ContainsFunc(other, func(i int) bool { return !s.Has(i) })
}

// String gives the form "1,3,4". It is hashed into the name of an MPC run, so
// it cannot change.
func (s Set) String() string {
	names := make([]string, len(s))
	for k, i := range s {
		names[k] = strconv.Itoa(i)
	}
	return strings.Join(names, ",")
}

// Parties returns the signers as parties, in the same order.
func (s Set) Parties() []group.Party {
	parties := make([]group.Party, len(s))
	for k, i := range s {
		parties[k] = group.Signer(i)
	}
	return parties
}

// maxSteps bounds a search, since a large group has too many sets to try them all.
const maxSteps = 100_000

// Choose returns size of the candidates, the earliest that it can, such that the
// set holds none of apart whole and is usable. It returns nil if a bounded search
// finds none. The candidates must be distinct.
func Choose(candidates []int, size int, apart []Set, usable func(Set) bool) Set {
	steps := maxSteps
	var extend func(chosen Set, rest []int) Set
	extend = func(chosen Set, rest []int) Set {
		if len(chosen) == size {
			if usable(chosen) {
				return chosen
			}
			return nil
		}
		for k := 0; k+size-len(chosen) <= len(rest) && steps > 0; k++ {
			steps--
			at, _ := slices.BinarySearch(chosen, rest[k])
			next := slices.Insert(slices.Clip(chosen), at, rest[k])
			if slices.ContainsFunc(apart, next.HasAll) {
				continue
			}
			if found := extend(next, rest[k+1:]); found != nil {
				return found
			}
		}
		return nil
	}
	return extend(nil, candidates)
}
