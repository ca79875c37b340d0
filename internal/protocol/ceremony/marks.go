package ceremony

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/home/store"
)

const (
	marksFile   = "ceremony.json"
	marksFormat = "quorate-ceremony"
)

// marks is what a home remembers of ceremonies besides their epochs.
type marks struct {
	Format  string `json:"format"`
	Version int    `json:"version"`

	// Consented is the highest number consented to, in the proposal with this hash.
	Consented uint64        `json:"consented,omitzero"`
	Proposal  digest.Digest `json:"proposal,omitzero"`
	// Joined is the highest number whose ceremony got past its first step.
	Joined uint64 `json:"joined,omitzero"`
	// Reshare is the highest number consented to in a reshare, which has this hash.
	Reshare         uint64        `json:"reshare,omitzero"`
	ReshareProposal digest.Digest `json:"reshare_proposal,omitzero"`
	// Waits is set from that consent until a reshare of that number or higher
	// begins, or the home sits in a refresh that its operator has allowed.
	Waits bool `json:"waits,omitzero"`
	// Allowed is the number of the last such refresh.
	Allowed uint64 `json:"allowed,omitzero"`

	Alarms []Alarm `json:"alarms,omitempty"`
	// The first release wrote one alarm, which stood while AlarmEpoch was current.
	Alarm      string `json:"alarm,omitzero"`
	AlarmEpoch uint64 `json:"alarm_epoch,omitzero"`
}

func readMarks(home *store.Home) (marks, error) {
	text, err := home.ReadFile(marksFile)
	if errors.Is(err, fs.ErrNotExist) {
		return marks{Format: marksFormat, Version: formatVersion}, nil
	}
	if err != nil {
		return marks{}, err
	}
	var m marks
	if json.Unmarshal(textfile.Clean(text), &m) != nil || m.Format != marksFormat || m.Version != formatVersion {
		return marks{}, fault.Input(fmt.Errorf("%s is %w, or comes from a newer release; restore it from a backup", home.Path(marksFile), store.ErrDamaged))
	}
	return m, nil
}

func (m marks) write(home *store.Home) error {
	text, err := json.MarshalIndent(m, "", "  ")
	if err != nil {
		return err
	}
	return home.WriteFile(marksFile, append(text, '\n'))
}
