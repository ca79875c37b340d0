package main

import (
	"github.com/quorate/quorate/internal/digest"
	"github.com/quorate/quorate/internal/group"
)

// groupSummary is what commands print of a manifest.
type groupSummary struct {
	Key         digest.Digest `json:"key"`
	Params      string        `json:"params"`
	Profile     group.Profile `json:"profile"`
	Threshold   int           `json:"threshold"`
	Signers     int           `json:"signers"`
	Epoch       uint64        `json:"epoch"`
	Manifest    digest.Digest `json:"manifest"`
	KeyWasWhole bool          `json:"key_was_whole"`
	ExternalMu  bool          `json:"external_mu"`
}

func describeGroup(m *group.Manifest) *groupSummary {
	return &groupSummary{m.KeyID(), m.Params().Name, m.Profile, m.Threshold, m.Signers(), m.Epoch, m.Hash(), m.KeyWasWhole, m.ExternalMu}
}
