// Package addressbook keeps a home's config.toml in step with its epochs, as
// parties join, leave and are renumbered.
package addressbook

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"

	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
)

// followedFile holds the number of the last epoch that config.toml has followed.
const followedFile = "config.epoch"

// Of returns the addresses that a proposal gives the parties of its epoch.
func Of(p *ceremony.Proposal) config.Addresses {
	peers := config.Addresses{}
	for _, s := range p.Seats {
		if !s.Leaves() && s.Address != "" {
			peers[s.New] = s.Address
		}
	}
	return peers
}

// Furnish writes the config.toml of a newcomer that is to be party in p, and a
// policy.toml that serves no client. listen is its own address, if that is not
// the one in p.
func Furnish(home *store.Home, p *ceremony.Proposal, party group.Party, listen string) error {
	return config.Furnish(home, config.Layout{Party: party, Peers: Of(p), Listen: listen, ExternalMu: p.ExternalMu})
}

// Clients returns the clients that a policy serves, for a proposal's newcomers.
func Clients(p *policy.Policy) []ceremony.Client {
	var clients []ceremony.Client
	for _, c := range p.Clients {
		if !c.Revoked {
			clients = append(clients, ceremony.Client{Name: c.Name, Fingerprint: c.Fingerprint})
		}
	}
	return clients
}

// Follow applies every certificate that config.toml has not followed yet. A
// party that keeps its place keeps the address that the operator has for it.
// Applying one twice changes nothing, so a crash at any point is harmless.
func Follow(ledger *ceremony.Ledger) error {
	home := ledger.Home()
	text, err := home.ReadFile(followedFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	// A missing or damaged number only means that the chain is applied again.
	followed, _ := strconv.ParseUint(strings.TrimSpace(string(textfile.Clean(text))), 10, 64)
	for {
		data, err := ledger.Next(followed)
		if data == nil || err != nil {
			return err
		}
		var c *ceremony.Certificate
		op, epoch, err := ceremony.PeekCertificate(data)
		if err == nil && (op == ceremony.Reshare || op == ceremony.Refresh && mayJump(home)) {
			c, err = ceremony.ParseCertificate(data)
		}
		if err != nil || epoch <= followed {
			return fmt.Errorf("%s has a %w certificate after epoch %d; restore it from a backup", home.Dir(), store.ErrDamaged, followed)
		}
		if c != nil {
			if err := apply(ledger, followed, c.Proposal); err != nil {
				return err
			}
		}
		followed = epoch
		if err := home.WriteFile(followedFile, fmt.Appendln(nil, followed)); err != nil {
			return err
		}
	}
}

// mayJump reports whether a refresh can change the peers: it does if it leaves a
// branch that has a reshare, or comes from one.
func mayJump(home *store.Home) bool {
	former, _ := home.ListFiles(formerDir)
	branches, _ := home.ListFiles(ceremony.BranchesDir)
	return len(former)+len(branches) > 0
}

// apply moves config.toml from the epoch followed to that of p.
func apply(ledger *ceremony.Ledger, followed uint64, p *ceremony.Proposal) error {
	home := ledger.Home()
	old, err := config.Of(home)
	if err != nil {
		return err
	}
	base := old.Peers
	if followed != 0 && p.Base.Epoch != followed || ledger.Branch(p.Base.Hash()) != nil {
		if base, err = At(ledger, p.Base); err != nil {
			return err
		}
	} else if p.Operation == ceremony.Refresh {
		return nil
	}
	if err := keepFormer(home, p.Epoch, old.Peers); err != nil {
		return err
	}
	return config.SetAddresses(home, "", after(base, p))
}
