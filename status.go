package quorate

import (
	"context"
	"time"
)

// statusPatience is how long a party may take to answer.
const statusPatience = 3 * time.Second

// Status is the state of a group, as "quorate status" shows it.
type Status struct {
	Profile            Profile
	Threshold, Signers int
	Epoch              uint64
	// CanSign says that enough parties are ready. If not, Problem says why.
	CanSign bool
	Problem string
	// Alarm, if set, describes a fork in the epochs that this home has seen.
	Alarm   string
	Parties []PartyStatus
}

// PartyStatus is the state of one party.
type PartyStatus struct {
	// Party is its place, such as "signer-2" or "coordinator".
	Party string
	// Name is what its operator has chosen to call it, if anything.
	Name string
	// Ready says that it can take part in a signature. If not, Problem says why.
	Ready   bool
	Problem string
}

// Status asks every party how it is, and waits a few seconds at most for each.
func (g *Group) Status(ctx context.Context) *Status {
	s := g.client.Load().Status(ctx, statusPatience)
	status := &Status{
		Profile: Profile(s.Profile), Threshold: s.Threshold, Signers: s.Signers, Epoch: s.Epoch,
		CanSign: s.CanSign, Problem: s.Problem, Alarm: s.Alarm,
	}
	for _, p := range s.Parties {
		status.Parties = append(status.Parties, PartyStatus{Party: p.Party.String(), Name: p.Name, Ready: p.Ready, Problem: p.Problem})
	}
	return status
}
