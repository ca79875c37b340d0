package mpcsvc

import (
	"errors"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
)

// parseSet requires as many signers of m as an engine takes, among them member, with leader first.
func parseSet(m *group.Manifest, signers []uint32, leader, member int) (quorum.Set, error) {
	var s quorum.Set
	for _, i := range signers[:min(len(signers), 2*m.Threshold)] {
		s = append(s, int(min(i, group.MaxSigners+1)))
	}
	if err := m.CheckSigners(s); err != nil {
		return nil, fault.Input(err)
	}
	if len(s) != m.Threshold && len(s) != majoritySize(m) || !slices.IsSorted(s) || s[0] != leader || !s.Has(member) {
		return nil, fault.Input(errors.New("a run takes T signers, or 2T − 1 for the majority engine, in ascending order, and the first leads it"))
	}
	return s, nil
}

func wireSet(s quorum.Set) []uint32 {
	out := make([]uint32, len(s))
	for k, i := range s {
		out[k] = uint32(i)
	}
	return out
}

// sessionOf names one run of s. The run's parties are in the order of s.
func sessionOf(m *group.Manifest, s quorum.Set, nonce []byte) digest.Digest {
	return digest.New("mpc run").Digest(m.Hash()).String(s.String()).Bytes(nonce).Sum()
}
