package addressbook

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strconv"

	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
)

// formerDir has, under the number of each epoch that changed the peers in
// config.toml, the peers as they were before it.
const formerDir = "addresses"

func keepFormer(home *store.Home, epoch uint64, peers config.Addresses) error {
	name := path.Join(formerDir, strconv.FormatUint(epoch, 10))
	if _, err := home.ReadFile(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	text, err := json.Marshal(peers)
	if err != nil {
		return err
	}
	return home.WriteFile(name, text)
}

// At returns the addresses of the parties of an epoch that the home has accepted
// or, if it is a client's, verified.
func At(ledger *ceremony.Ledger, m *group.Manifest) (config.Addresses, error) {
	if c := ledger.Branch(m.Hash()); c != nil && c.Proposal.Base != nil {
		base, err := At(ledger, c.Proposal.Base)
		return after(base, c.Proposal), err
	}
	home := ledger.Home()
	names, err := home.ListFiles(formerDir)
	if err != nil {
		return nil, err
	}
	var later []uint64
	for _, name := range names {
		if n, err := strconv.ParseUint(name, 10, 64); err == nil && n > m.Epoch {
			later = append(later, n)
		}
	}
	if len(later) > 0 {
		var peers config.Addresses
		// Without these addresses the home still follows the group, so damage is let pass.
		if text, err := home.ReadFile(fmt.Sprint(formerDir, "/", slices.Min(later))); err == nil && json.Unmarshal(text, &peers) == nil {
			return peers, nil
		}
	}
	settings, err := config.Of(home)
	if err != nil {
		return nil, err
	}
	return settings.Peers, nil
}

// after returns the addresses of a proposal's epoch, given those of its base.
func after(base config.Addresses, p *ceremony.Proposal) config.Addresses {
	if p.Operation == ceremony.Refresh {
		return base // no operator has seen the addresses that it may name
	}
	peers := Of(p)
	for _, s := range p.Seats {
		if s.Old == s.New && base[s.Old] != "" {
			peers[s.New] = base[s.Old]
		}
	}
	return peers
}

// Leavers returns the addresses that the home has for those whom p removes.
func Leavers(ledger *ceremony.Ledger, p *ceremony.Proposal) ([]string, error) {
	var addresses []string
	for _, s := range p.Seats {
		if s.Leaves() {
			addresses = append(addresses, s.Address)
		}
	}
	// A newcomer has no addresses of its first base, and a released home has kept none.
	if _, err := ledger.Home().ReadFile(fmt.Sprint(formerDir, "/", p.Epoch)); err != nil {
		return addresses, nil
	}
	if e, err := ledger.Home().Epoch(p.Base.Epoch); err != nil || e.Manifest.Hash() != p.Base.Hash() {
		return addresses, nil
	}
	base, err := At(ledger, p.Base)
	for _, party := range p.Departures() {
		addresses = append(addresses, base[party])
	}
	return addresses, err
}

// Peers lists, in order, everyone who may hold a certificate for the home: the
// current parties, and the seats of the current and of all pending epochs.
func Peers(ledger *ceremony.Ledger, state *ceremony.State) ([]string, error) {
	settings, err := config.Of(ledger.Home())
	if err != nil {
		return nil, err
	}
	var proposals []*ceremony.Proposal
	if c := ledger.Reshare(state.Number()); c != nil {
		proposals = append(proposals, c.Proposal)
	}
	addresses := slices.Collect(maps.Values(settings.Peers))
	for _, n := range state.Pending {
		p := ledger.Proposal(n)
		if p == nil {
			continue
		}
		if p.Operation != ceremony.Refresh {
			proposals = append(proposals, p)
		}
		if p.Base != nil {
			base, err := At(ledger, p.Base)
			if err != nil {
				return nil, err
			}
			for _, s := range p.Seats {
				addresses = append(addresses, base[s.Old])
			}
		}
	}
	for _, p := range proposals {
		for _, s := range p.Seats {
			// The operator may know better where a current party is.
			if p.Epoch != state.Number() || s.Leaves() {
				addresses = append(addresses, s.Address)
			}
		}
	}
	var own string
	if state.Current != nil {
		own = settings.Peers[state.Current.Party]
	}
	slices.Sort(addresses)
	return slices.DeleteFunc(slices.Compact(addresses), func(a string) bool { return a == "" || a == own }), nil
}
