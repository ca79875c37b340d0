// Package group describes who holds a key: the parties, their identities, the
// manifest that they agree on, and each signer's share.
package group

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/shamir"
)

// MaxSigners is the largest N.
const MaxSigners = shamir.MaxShares

// A Profile says how a group signs, and so whom it trusts. It never changes.
type Profile string

// The profiles. See docs/security.md.
const (
	ProfileCoordinator Profile = "coordinator"
	ProfileMPC         Profile = "mpc"
	ProfileAsync       Profile = "async"
)

// ParseProfile reads a profile's name in any letter case.
func ParseProfile(name string) (Profile, error) {
	p := Profile(strings.ToLower(strings.TrimSpace(name)))
	if !slices.Contains([]Profile{ProfileCoordinator, ProfileMPC, ProfileAsync}, p) {
		return "", fault.Input(fmt.Errorf("unknown profile %q; choose mpc, async or coordinator", name))
	}
	return p, nil
}

// Parties lists the parties of a group of n signers: the signers in order, and
// then the coordinator or the servers.
func (p Profile) Parties(n int) []Party {
	parties := make([]Party, n, n+2)
	for i := range parties {
		parties[i] = Signer(i + 1)
	}
	switch p {
	case ProfileCoordinator:
		return append(parties, Coordinator)
	case ProfileAsync:
		return append(parties, Server(1), Server(2))
	default:
		return parties
	}
}

// CheckSize requires 2 ≤ threshold ≤ signers ≤ MaxSigners.
func CheckSize(threshold, signers int) error {
	return fault.Input(shamir.CheckSize(threshold, signers))
}

// A Role is what a party does.
type Role uint8

// The roles. Their values are part of stored formats.
const (
	RoleSigner Role = iota + 1
	RoleCoordinator
	RoleServer
	RoleClient
)

func (r Role) String() string {
	switch r {
	case RoleSigner:
		return "signer"
	case RoleCoordinator:
		return "coordinator"
	case RoleServer:
		return "server"
	case RoleClient:
		return "client"
	}
	return "nobody"
}

// A Party is a place in a group. Signers and servers count from 1; the others
// have index 0. Its text form is the name of its home, such as "signer-3".
type Party struct {
	Role  Role
	Index int
}

// The parties that have no index. A group has any number of clients, told apart
// by their identities and not named in the manifest.
var (
	Coordinator = Party{Role: RoleCoordinator}
	Client      = Party{Role: RoleClient}
)

// Signer is the member whose share lies at the point i.
func Signer(i int) Party { return Party{RoleSigner, i} }

// Server is server 1 or 2 of an async group.
func Server(i int) Party { return Party{RoleServer, i} }

func (p Party) String() string {
	if p.Index == 0 {
		return p.Role.String()
	}
	return p.Role.String() + "-" + strconv.Itoa(p.Index)
}

// ParseParty reads a party's name in any letter case.
func ParseParty(name string) (Party, error) {
	lower := strings.ToLower(name)
	_, number, _ := strings.Cut(lower, "-")
	candidates := []Party{Coordinator, Client, Server(1), Server(2)}
	if i, err := strconv.Atoi(number); err == nil && 1 <= i && i <= MaxSigners {
		candidates = append(candidates, Signer(i))
	}
	for _, p := range candidates {
		if p.String() == lower {
			return p, nil
		}
	}
	return Party{}, fault.Input(fmt.Errorf("%q names no party; use signer-1 to signer-%d, coordinator, server-1, server-2 or client", name, MaxSigners))
}

// MarshalText implements [encoding.TextMarshaler].
func (p Party) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (p *Party) UnmarshalText(text []byte) (err error) {
	*p, err = ParseParty(string(text))
	return err
}
