package ceremony

import (
	"fmt"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// Terms are what every kind of proposal needs from whoever makes it.
type Terms struct {
	Epoch    uint64
	Deadline time.Time
	// Addresses says where the parties of the base epoch listen.
	Addresses map[group.Party]string
	// Clients are those that a newcomer's policy starts with.
	Clients []Client
}

// A Roster describes a group to be made.
type Roster struct {
	Params     *mldsa.Params
	Profile    group.Profile
	Threshold  int
	ExternalMu bool
	// Cards are the parties and the clients. Signers and servers are numbered
	// in this order.
	Cards []*Card
}

// ProposeGenesis returns the proposal that makes the roster's group.
func ProposeGenesis(r Roster, terms Terms) (*Proposal, error) {
	p := Proposal{
		Operation: Genesis, Epoch: terms.Epoch, Deadline: terms.Deadline, Clients: slices.Clone(terms.Clients),
		Params: r.Params, Profile: r.Profile, Threshold: r.Threshold, ExternalMu: r.ExternalMu,
	}
	count := map[group.Role]int{}
	for _, c := range r.Cards {
		count[c.Role]++
		seat := Seat{Identity: c.Identity, New: group.Party{Role: c.Role, Index: count[c.Role]}, Address: c.Address}
		switch c.Role {
		case group.RoleClient:
			p.Clients = append(p.Clients, Client{c.Name, c.Identity.Fingerprint()})
			continue
		case group.RoleCoordinator:
			seat.New = group.Coordinator
		case group.RoleSigner:
			seat.Chosen = r.Profile == group.ProfileMPC && seat.New.Index <= r.Threshold
		}
		p.Seats = append(p.Seats, seat)
	}
	slices.SortStableFunc(p.Seats, func(a, b Seat) int { return int(a.New.Role) - int(b.New.Role) })
	return NewProposal(p)
}

// ProposeRefresh returns the proposal that refreshes base.
func ProposeRefresh(base *group.Manifest, terms Terms) (*Proposal, error) {
	p := successor(Refresh, base, terms)
	for _, party := range base.Parties() {
		p.Seats = append(p.Seats, staying(base, terms, party))
	}
	return NewProposal(p)
}

// A Change is what a reshare does to the group.
type Change struct {
	// Threshold is the new T, or zero to keep it.
	Threshold int
	// Remove lists the signers that leave. Newcomers from Add take their
	// numbers, and then the signers with the highest numbers do.
	Remove []int
	Add    []*Card
	// Replace gives a party's place to a newcomer.
	Replace map[group.Party]*Card
	// Holders lists the signers that can hand over their shares. T are chosen,
	// and those that stay come first.
	Holders []int
}

// ProposeReshare returns the proposal that makes a change to base.
func ProposeReshare(base *group.Manifest, c Change, terms Terms) (*Proposal, error) {
	if err := c.check(base); err != nil {
		return nil, err
	}
	p := successor(Reshare, base, terms)
	if c.Threshold != 0 {
		p.Threshold = c.Threshold
	}
	if err := group.CheckSize(p.Threshold, base.Signers()-len(c.Remove)+len(c.Add)); err != nil {
		return nil, err
	}
	p.Seats = c.seats(base, terms)
	if slices.ContainsFunc(p.Seats, func(s Seat) bool { return s.Newcomer() }) {
		p.Clients = terms.Clients
	}

	if err := base.CheckSigners(c.Holders); err != nil {
		return nil, err
	}
	var leaving []int
	needed := base.Threshold
	for _, i := range c.Holders {
		seat := slices.IndexFunc(p.Seats, func(s Seat) bool { return s.Old == group.Signer(i) })
		if seat < 0 {
			leaving = append(leaving, i)
		} else if needed > 0 {
			p.Seats[seat].Chosen = true
			needed--
		}
	}
	for _, i := range leaving[:needed] {
		seat := staying(base, terms, group.Signer(i))
		seat.New, seat.Chosen = group.Party{}, true
		p.Seats = append(p.Seats, seat)
	}
	return NewProposal(p)
}

// CheckParties requires the parties that are removed or replaced to exist, and
// to be named once. It does not look at the cards.
func (c *Change) CheckParties(base *group.Manifest) error {
	for k, i := range c.Remove {
		party := group.Signer(i)
		if base.Identity(party) == nil {
			return fault.Input(fmt.Errorf("the group has no signer %d to remove; choose from 1 to %d", i, base.Signers()))
		}
		if _, replaced := c.Replace[party]; replaced || slices.Contains(c.Remove[:k], i) {
			return fault.Input(fmt.Errorf("%s is removed or replaced twice; name it once", party))
		}
	}
	for party := range c.Replace {
		if base.Identity(party) == nil {
			return fault.Input(fmt.Errorf("the group has no %s to replace", party))
		}
	}
	return nil
}

func (c *Change) check(base *group.Manifest) error {
	for _, card := range c.Add {
		if card.Role != group.RoleSigner {
			return fault.Input(fmt.Errorf("only signers can be added, and one card is a %s's; a coordinator or a server can be replaced", card.Role))
		}
	}
	for party, card := range c.Replace {
		if card.Role != party.Role {
			return fault.Input(fmt.Errorf("a %s's card cannot replace %s; enrol a home with the role %s", card.Role, party, party.Role))
		}
	}
	return c.CheckParties(base)
}

// seats returns the new epoch's parties, and moves as few signers as it can.
func (c *Change) seats(base *group.Manifest, terms Terms) []Seat {
	keep := func(party group.Party) Seat {
		if card := c.Replace[party]; card != nil {
			return Seat{Identity: card.Identity, New: party, Address: card.Address}
		}
		return staying(base, terms, party)
	}
	seats := make([]Seat, base.Signers()-len(c.Remove)+len(c.Add))
	var spare []Seat
	for _, card := range c.Add {
		spare = append(spare, Seat{Identity: card.Identity, Address: card.Address})
	}
	for i := 1; i <= base.Signers(); i++ {
		switch {
		case slices.Contains(c.Remove, i):
		case i <= len(seats):
			seats[i-1] = keep(group.Signer(i))
		default:
			spare = append(spare, keep(group.Signer(i)))
		}
	}
	for i := range seats {
		if seats[i].Identity == nil {
			seats[i], spare = spare[0], spare[1:]
			seats[i].New = group.Signer(i + 1)
		}
	}
	for _, hub := range base.Profile.Parties(0) {
		seats = append(seats, keep(hub))
	}
	return seats
}

func successor(op Operation, base *group.Manifest, terms Terms) Proposal {
	return Proposal{
		Operation: op, Base: base, Epoch: terms.Epoch, Deadline: terms.Deadline,
		Params: base.Params(), Profile: base.Profile, Threshold: base.Threshold, ExternalMu: base.ExternalMu,
	}
}

func staying(base *group.Manifest, terms Terms, party group.Party) Seat {
	return Seat{Identity: base.Identity(party), Old: party, New: party, Address: terms.Addresses[party]}
}
