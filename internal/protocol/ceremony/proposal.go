package ceremony

import (
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// An Operation is what a ceremony does.
type Operation uint8

// The operations. Their values are part of stored formats.
const (
	// Genesis makes a key. The coordinator deals it in profile coordinator, and
	// nobody does in the others.
	Genesis Operation = iota + 1
	// Refresh gives the same parties new shares, identity keys and pair seeds.
	Refresh
	// Reshare deals the key to other parties, or at another threshold.
	Reshare
)

func (o Operation) String() string {
	switch o {
	case Genesis:
		return "genesis"
	case Refresh:
		return "refresh"
	case Reshare:
		return "reshare"
	}
	return "unknown operation"
}

// A Proposal is everything that the participants of one ceremony agree on before
// it starts. That of a genesis is the roster. Make one with NewProposal, and
// never change it.
type Proposal struct {
	Operation Operation
	Base      *group.Manifest // nil for a genesis
	Epoch     uint64          // the number of the epoch to be made
	Deadline  time.Time       // after which nobody consents or starts; whole seconds

	Params     *mldsa.Params
	Profile    group.Profile
	Threshold  int
	ExternalMu bool

	// Seats lists the new epoch's parties in the manifest's order, and then
	// those that hand over a share and leave. A seat's position is its number in
	// the ceremony's mesh.
	Seats []Seat
	// Clients are those that a newcomer's policy starts with.
	Clients []Client

	hash digest.Digest
}

// A Seat is one participant.
type Seat struct {
	// Identity authenticates the participant throughout the ceremony.
	Identity *group.PublicIdentity
	// Old and New are its places in the two epochs. Old is zero for a newcomer,
	// and New for one that leaves.
	Old, New group.Party
	// Chosen marks the T signers whose shares a reshare uses, and the T that
	// sample the key in a genesis of profile mpc.
	Chosen bool
	// Address is where it listens. It is empty in a ceremony within one process.
	Address string
}

// A Client is an identity that may ask for signatures.
type Client struct {
	Name        string
	Fingerprint digest.Digest
}

// Newcomer reports whether the seat has no place in the base epoch.
func (s *Seat) Newcomer() bool { return s.Old == group.Party{} }

// Leaves reports whether the seat has no place in the new epoch.
func (s *Seat) Leaves() bool { return s.New == group.Party{} }

// Name is what messages call the participant.
func (s *Seat) Name() string {
	switch {
	case s.Leaves():
		return "departing " + s.Old.String()
	case s.Newcomer() || s.Old == s.New:
		return s.New.String()
	}
	return fmt.Sprintf("%s, which becomes %s", s.Old, s.New)
}

// NewProposal checks the parts, and returns them as a proposal with its hash.
func NewProposal(parts Proposal) (*Proposal, error) {
	p := &parts
	p.Seats, p.Clients = slices.Clone(p.Seats), slices.Clone(p.Clients)
	p.Deadline = time.Unix(p.Deadline.Unix(), 0).UTC()
	for _, check := range []func() error{p.checkTerms, p.checkSeats, p.checkChosen, p.checkClients} {
		if err := check(); err != nil {
			return nil, fault.Input(err)
		}
	}
	p.hash = digest.Of("ceremony/proposal", p.Marshal())
	return p, nil
}

// Hash identifies the proposal. Consents sign it.
func (p *Proposal) Hash() digest.Digest { return p.hash }

// Signers returns the new epoch's N.
func (p *Proposal) Signers() int { return len(p.members()) }

// Find returns the seat of the identity with this fingerprint.
func (p *Proposal) Find(fingerprint digest.Digest) (seat int, ok bool) {
	seat = slices.IndexFunc(p.Seats, func(s Seat) bool { return s.Identity.Fingerprint() == fingerprint })
	return seat, seat >= 0
}

func (p *Proposal) where(match func(*Seat) bool) []int {
	var seats []int
	for i := range p.Seats {
		if match(&p.Seats[i]) {
			seats = append(seats, i)
		}
	}
	return seats
}

func (p *Proposal) everyone() []int { return p.where(func(*Seat) bool { return true }) }

func (p *Proposal) chosen() []int { return p.where(func(s *Seat) bool { return s.Chosen }) }

// members returns the seats of the new signers: signer i has seat i − 1.
func (p *Proposal) members() []int {
	return p.where(func(s *Seat) bool { return s.New.Role == group.RoleSigner })
}

// hubs returns the seats of the new coordinator or the two new servers.
func (p *Proposal) hubs() []int {
	return p.where(func(s *Seat) bool { return !s.Leaves() && s.New.Role != group.RoleSigner })
}

// dealers returns the seats among which the key, or zero, is additively shared.
func (p *Proposal) dealers() []int {
	switch {
	case p.Operation == Refresh:
		return p.members()
	case p.Profile == group.ProfileMPC:
		return p.chosen()
	}
	return p.hubs()
}

func (p *Proposal) checkTerms() error {
	if profile, err := group.ParseProfile(string(p.Profile)); err != nil || profile != p.Profile {
		return fmt.Errorf("the proposal names an unknown profile %q", p.Profile)
	}
	base := p.Base
	switch {
	case p.Operation < Genesis || p.Operation > Reshare:
		return errors.New("the proposal names an unknown operation")
	case p.Params == nil:
		return errors.New("the proposal names no parameter set")
	case (base == nil) != (p.Operation == Genesis):
		return errors.New("a genesis starts from no epoch, and every other ceremony from one")
	case base == nil && (p.Epoch == 0 || p.Epoch > MaxStride):
		return fmt.Errorf("a key's first epoch has a number from 1 to %d", MaxStride)
	case base == nil:
	case p.Epoch <= base.Epoch:
		return fmt.Errorf("epoch %d cannot follow epoch %d", p.Epoch, base.Epoch)
	case p.Params != base.Params() || p.Profile != base.Profile || p.ExternalMu != base.ExternalMu:
		return errors.New("a key keeps its parameter set, its profile and its rule on external μ")
	case p.Operation == Refresh && (p.Threshold != base.Threshold || len(p.Seats) != len(base.Parties())):
		return errors.New("a refresh keeps the threshold and the parties; use a reshare")
	}
	return group.CheckSize(p.Threshold, p.Signers())
}

func (p *Proposal) checkSeats() error {
	parties := p.Profile.Parties(p.Signers())
	if len(p.Seats) < len(parties) {
		return p.wrongParties()
	}
	identities, addresses := map[digest.Digest]string{}, map[string]string{}
	for i := range p.Seats {
		s := &p.Seats[i]
		if i < len(parties) && s.New != parties[i] || i >= len(parties) && !s.Leaves() {
			return p.wrongParties()
		}
		if err := p.checkSeat(s); err != nil {
			return err
		}
		if other, taken := identities[s.Identity.Fingerprint()]; taken {
			return fmt.Errorf("%s and %s have the same identity; each party needs its own", other, s.Name())
		}
		if other, taken := addresses[s.Address]; taken && s.Address != "" {
			return fmt.Errorf("%s and %s both listen on %s; each party needs its own address", other, s.Name(), s.Address)
		}
		identities[s.Identity.Fingerprint()], addresses[s.Address] = s.Name(), s.Name()
	}
	return nil
}

func (p *Proposal) wrongParties() error {
	others := map[group.Profile]string{
		group.ProfileCoordinator: "one coordinator and no server",
		group.ProfileMPC:         "no coordinator and no server",
		group.ProfileAsync:       "two servers and no coordinator",
	}
	return fmt.Errorf("a group of profile %s has signers numbered from 1, %s", p.Profile, others[p.Profile])
}

func (p *Proposal) checkSeat(s *Seat) error {
	if s.Identity == nil {
		return fmt.Errorf("%s has no identity", s.Name())
	}
	if s.Address != "" {
		if err := CheckAddress(s.Address); err != nil {
			return err
		}
	}
	var place group.Party
	if p.Base != nil {
		place, _ = p.Base.Find(s.Identity.Fingerprint())
	}
	switch {
	case s.Newcomer() && s.Old != place:
		return fmt.Errorf("the newcomer %s has the identity of the present %s; enrol a new home", s.Name(), place)
	case s.Old != place:
		return fmt.Errorf("%s's identity is not the one in the base manifest", s.Name())
	case s.Leaves() && (s.Newcomer() || !s.Chosen):
		return errors.New("a participant neither hands over a share nor has a place in the new epoch")
	case p.Operation == Refresh && s.Old != s.New:
		return errors.New("a refresh keeps every party in its place; use a reshare")
	case !s.Newcomer() && !s.Leaves() && s.Old != s.New && (s.Old.Role != group.RoleSigner || s.New.Role != group.RoleSigner):
		return fmt.Errorf("%s cannot become %s; enrol a new home", s.Old, s.New)
	}
	return nil
}

func (p *Proposal) checkChosen() error {
	want := 0
	switch {
	case p.Operation == Reshare:
		want = p.Base.Threshold
	case p.Operation == Genesis && p.Profile == group.ProfileMPC:
		want = p.Threshold
	}
	chosen := p.chosen()
	if len(chosen) != want {
		return fmt.Errorf("this %s needs %d chosen signers, and the proposal names %d", p.Operation, want, len(chosen))
	}
	for _, i := range chosen {
		if s := &p.Seats[i]; p.Operation == Reshare && s.Old.Role != group.RoleSigner {
			return fmt.Errorf("%s has no share to hand over", s.Name())
		}
	}
	return nil
}

var (
	// clientName is also the rule of a policy, into which the names go.
	clientName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$`)
	hostName   = regexp.MustCompile(`^[A-Za-z0-9._:%-]{1,253}$`)
)

func checkClientName(name string) error {
	if !clientName.MatchString(name) {
		return fmt.Errorf("%q cannot name a client; use up to 64 letters, digits, hyphens and underscores", name)
	}
	return nil
}

func (p *Proposal) checkClients() error {
	if len(p.Clients) > maxClients {
		return fmt.Errorf("a proposal names at most %d clients", maxClients)
	}
	for i, c := range p.Clients {
		if err := checkClientName(c.Name); err != nil {
			return err
		}
		if slices.ContainsFunc(p.Clients[:i], func(d Client) bool { return d.Name == c.Name || d.Fingerprint == c.Fingerprint }) {
			return fmt.Errorf("the client %s is named twice; give each client its own name and identity", c.Name)
		}
	}
	return nil
}

// CheckAddress requires a host and a port that others can dial.
func CheckAddress(address string) error {
	host, port, err := net.SplitHostPort(address)
	number, portErr := strconv.ParseUint(port, 10, 16)
	if err != nil || portErr != nil || number == 0 || !hostName.MatchString(host) || net.ParseIP(host).IsUnspecified() {
		return fault.Input(fmt.Errorf("%q is no address that others can dial; use HOST:PORT, such as signer1.example.org:7400", address))
	}
	return nil
}
