package config

import (
	"cmp"
	_ "embed" // for the template
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
)

// DefaultBasePort is the first port of a group that was given none.
const DefaultBasePort = 7400

//go:embed default.toml
var template []byte

// Addresses says where each party of a group is called.
type Addresses = map[group.Party]string

// Loopback gives the parties loopback addresses from basePort up, or from
// DefaultBasePort if it is 0.
func Loopback(parties []group.Party, basePort int) (Addresses, error) {
	basePort = cmp.Or(basePort, DefaultBasePort)
	if basePort < 1 || basePort > 65536-len(parties) {
		return nil, fault.Input(fmt.Errorf("the group needs %d ports, so the base port must be from 1 to %d, not %d", len(parties), 65536-len(parties), basePort))
	}
	peers := Addresses{}
	for i, p := range parties {
		peers[p] = fmt.Sprintf("127.0.0.1:%d", basePort+i)
	}
	return peers, nil
}

// Layout is what a new home's config.toml and policy.toml are made from.
type Layout struct {
	Party group.Party
	Peers Addresses
	// Listen is the daemon's address, if that is not its entry in Peers.
	Listen string
	// Clients and ExternalMu go into the policy, which a client's home does not have.
	Clients    []policy.Client
	ExternalMu bool
}

// Furnish writes config.toml and policy.toml into a new home.
func Furnish(home *store.Home, l Layout) error {
	text, err := withAddresses(home.Path(store.ConfigFile), blank(l.Party), cmp.Or(l.Listen, l.Peers[l.Party]), l.Peers)
	if err != nil {
		return err
	}
	if err := home.WriteFile(store.ConfigFile, text); err != nil || l.Party == group.Client {
		return err
	}
	return home.WriteFile(store.PolicyFile, policy.Default(l.ExternalMu, l.Clients...))
}

// blank is a commented file with no addresses. A client gets none of a daemon's settings.
func blank(p group.Party) string {
	parts := strings.Split(string(textfile.Clean(template)), "#daemon\n")
	if p == group.Client {
		return parts[0] + parts[2]
	}
	return strings.Join(parts, "")
}

// SetAddresses replaces the peers in a home's config.toml, and its listening
// address unless listen is empty. The other settings and comments stay.
func SetAddresses(home *store.Home, listen string, peers Addresses) error {
	path := home.Path(store.ConfigFile)
	old, err := home.ReadFile(store.ConfigFile)
	if errors.Is(err, fs.ErrNotExist) {
		old, err = []byte(blank(group.Party{})), nil
	}
	if err != nil {
		return err
	}
	text, err := withAddresses(path, string(textfile.Clean(old)), listen, peers)
	if err != nil {
		return err
	}
	return home.WriteFile(store.ConfigFile, text)
}

var (
	listenLine  = regexp.MustCompile(`(?m)^[ \t]*(# )?listen[ \t]*=.*$`)
	versionLine = regexp.MustCompile(`(?m)^[ \t]*version[ \t]*=.*$`)
	// peersTable runs from the table's header to its last entry.
	peersTable = regexp.MustCompile(`(?m)^[ \t]*\[peers\].*(?:(?:\n[ \t]*(?:#.*)?$)*\n[ \t]*[^\s\[#].*)*`)
)

func withAddresses(path, text, listen string, peers Addresses) ([]byte, error) {
	if listen != "" {
		if err := CheckAddress(listen); err != nil {
			return nil, err
		}
		line := fmt.Sprintf("listen = %q", listen)
		if at := liveLine(text); at != nil {
			text = text[:at[0]] + line + text[at[1]:]
		} else if at := versionLine.FindStringIndex(text); at != nil {
			text = text[:at[1]] + "\n" + line + text[at[1]:]
		}
	}
	var table strings.Builder
	table.WriteString("[peers]")
	for _, p := range slices.SortedFunc(maps.Keys(peers), func(a, b group.Party) int {
		return cmp.Or(cmp.Compare(a.Role, b.Role), cmp.Compare(a.Index, b.Index))
	}) {
		if peers[p] == "" {
			continue
		}
		if err := CheckAddress(peers[p]); err != nil {
			return nil, fmt.Errorf("%s: %w", p, err)
		}
		fmt.Fprintf(&table, "\n%s = %q", p, peers[p])
	}
	if at := peersTable.FindStringIndex(text); at != nil {
		text = text[:at[0]] + table.String() + text[at[1]:]
	} else {
		text += "\n" + table.String() + "\n"
	}
	c, err := parse(path, []byte(text))
	if err != nil {
		return nil, err
	}
	wanted := maps.Clone(peers)
	maps.DeleteFunc(wanted, func(_ group.Party, address string) bool { return address == "" })
	if listen != "" && c.Listen != listen || !maps.Equal(c.Peers, wanted) {
		return nil, fmt.Errorf("cannot edit %s as it is laid out; put listen on a line of its own, and the addresses under a line [peers]", path)
	}
	return []byte(text), nil
}

// liveLine finds the line that sets listen, or else one that is commented out.
func liveLine(text string) (at []int) {
	for _, m := range listenLine.FindAllStringSubmatchIndex(text, -1) {
		if commented := m[2] >= 0; !commented || at == nil {
			at = m
		}
	}
	return at
}
