package client

import (
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/party"
)

// A Removal is the state of the reshares that took a party out of the group, or
// raised its threshold.
type Removal struct {
	// Leavers are named by their places in the last epoch that they had.
	Leavers []string `json:"leavers"`
	// Final says that no kept certificate can bring an earlier group back. That
	// holds if, in each earlier epoch, the faulty signers and the leavers who kept
	// a share are fewer than its threshold.
	Final bool `json:"final"`
	// Problem says why it is not Final.
	Problem string `json:"problem,omitempty"`
}

// judgeRemovals adds what the asking home knows of the group's past.
func (s *Status) judgeRemovals(ledger *ceremony.Ledger) {
	state, err := ledger.State()
	var reshares []*ceremony.Proposal
	if err == nil {
		s.Alarm = state.Alarm()
		reshares, err = ledger.Reshares()
	}
	if err != nil {
		s.Removal = &Removal{Problem: err.Error()}
		return
	}
	for _, p := range reshares {
		if s.Removal == nil && (len(p.Departures()) > 0 || p.Threshold > p.Base.Threshold) {
			s.Removal = &Removal{Leavers: []string{}, Problem: s.unsettled(state)}
			s.Removal.Final = s.Removal.Problem == ""
		}
		for _, leaver := range p.Departures() {
			s.Removal.Leavers = append(s.Removal.Leavers, fmt.Sprintf("%s of epoch %d", leaver, p.Base.Epoch))
		}
	}
}

// unsettled says why the group may yet go over to another branch, or is empty.
// It takes the word of every party, since any of them may hold such an epoch.
func (s *Status) unsettled(own *ceremony.State) string {
	if len(own.Alarms) > 0 {
		return "this home has an alarm"
	}
	for _, p := range s.Parties {
		has := func(name string) bool {
			return slices.ContainsFunc(p.Details, func(d party.Detail) bool { return d.Name == name })
		}
		switch {
		case !p.Up:
			return fmt.Sprintf("%s does not answer from this epoch", p.Party)
		case p.err != nil:
			return fmt.Sprintf("%s is in another epoch", p.Party)
		case has("ALARM"):
			return fmt.Sprintf("%s has an alarm", p.Party)
		case has("pending"), has("ceremony"):
			return fmt.Sprintf("%s has an epoch pending, or is in a ceremony", p.Party)
		case has("epochs"):
			return fmt.Sprintf("%s cannot read its epochs", p.Party)
		}
	}
	return ""
}
