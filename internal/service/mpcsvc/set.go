package mpcsvc

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
)

// A set lists signers in ascending order. In a run, that is the parties' order.
type set []int

func firstSigners(n int) set {
	s := make(set, n)
	for i := range s {
		s[i] = i + 1
	}
	return s
}

// parseSet requires T signers of m, among them member, with leader first.
func parseSet(m *group.Manifest, signers []uint32, leader, member int) (set, error) {
	var s set
	for _, i := range signers[:min(len(signers), m.Threshold+1)] {
		s = append(s, int(min(i, group.MaxSigners+1)))
	}
	if err := m.CheckSigners(s); err != nil {
		return nil, fault.Input(err)
	}
	if len(s) != m.Threshold || !slices.IsSorted(s) || s[0] != leader || !s.has(member) {
		return nil, fault.Input(errors.New("a run takes exactly T signers in ascending order, and the first leads it"))
	}
	return s, nil
}

func (s set) has(signer int) bool { return slices.Contains(s, signer) }

func (s set) hasAll(signers []int) bool {
	return !slices.ContainsFunc(signers, func(i int) bool { return !s.has(i) })
}

func (s set) String() string {
	names := make([]string, len(s))
	for k, i := range s {
		names[k] = strconv.Itoa(i)
	}
	return strings.Join(names, ",")
}

func (s set) wire() []uint32 {
	out := make([]uint32, len(s))
	for k, i := range s {
		out[k] = uint32(i)
	}
	return out
}

func (s set) parties() []group.Party {
	parties := make([]group.Party, len(s))
	for k, i := range s {
		parties[k] = group.Signer(i)
	}
	return parties
}

// session names one run of s.
func (s set) session(m *group.Manifest, nonce []byte) digest.Digest {
	return digest.New("mpc run").Digest(m.Hash()).String(s.String()).Bytes(nonce).Sum()
}

// chooseSet returns size of the candidates, the earliest that it can, such that
// the set holds no group of apart whole and is usable. It returns nil if a
// bounded search finds none.
func chooseSet(candidates []int, size int, apart []set, usable func(set) bool) set {
	steps := 100_000
	var extend func(chosen set, rest []int) set
	extend = func(chosen set, rest []int) set {
		if len(chosen) == size {
			if sorted := slices.Sorted(slices.Values(chosen)); usable(sorted) {
				return sorted
			}
			return nil
		}
		for k := 0; k+size-len(chosen) <= len(rest) && steps > 0; k++ {
			steps--
			next := append(chosen[:len(chosen):len(chosen)], rest[k])
			if slices.ContainsFunc(apart, func(together set) bool { return next.hasAll(together) }) {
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
