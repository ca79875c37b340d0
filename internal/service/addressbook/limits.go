package addressbook

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/protocol/ceremony"
)

// Limited returns the proposal's clients as rules has them.
func Limited(p *ceremony.Proposal, rules *policy.Policy) ([]*policy.Client, error) {
	var clients []*policy.Client
	for _, named := range p.Clients {
		c, err := rules.Client(named.Fingerprint)
		if err != nil || c.Name != named.Name {
			return nil, fault.Input(fmt.Errorf("the limits are not this proposal's, as they leave out its client %s; ask the proposer for both files again, or give --policy", named.Name))
		}
		clients = append(clients, c)
	}
	return clients, nil
}

// LimitsText returns a default policy that serves the proposal's clients, within
// the limits that rules sets them.
func LimitsText(p *ceremony.Proposal, rules *policy.Policy) ([]byte, error) {
	clients, err := Limited(p, rules)
	if err != nil {
		return nil, err
	}
	return policy.WithLimits(policy.Default(p.ExternalMu), p.ExternalMu, clients...)
}

// AddLimited adds the proposal's clients to a home's policy, within the limits
// that rules sets them. One that the operator has there already stays as it is.
func AddLimited(home *store.Home, p *ceremony.Proposal, rules *policy.Policy) error {
	clients, err := Limited(p, rules)
	if err != nil {
		return err
	}
	path := home.Path(store.PolicyFile)
	text, err := home.ReadFile(store.PolicyFile)
	if err != nil {
		return err
	}
	if bytes.Equal(text, policy.Default(p.ExternalMu, unlimited(p)...)) {
		text = policy.Default(p.ExternalMu) // an earlier join had no limits to go by
	} else {
		own, err := policy.Load(path)
		if err != nil {
			return err
		}
		clients = slices.DeleteFunc(clients, func(c *policy.Client) bool {
			known, _ := own.Client(c.Fingerprint)
			return known != nil
		})
	}
	if len(clients) == 0 {
		return nil
	}
	if text, err = policy.WithLimits(text, p.ExternalMu, clients...); err != nil {
		return err
	}
	return SetPolicy(home, text)
}

// SetPolicy replaces a home's policy, if text is a valid one there.
func SetPolicy(home *store.Home, text []byte) error {
	if _, err := policy.Parse(home.Path(store.PolicyFile), textfile.Clean(text)); err != nil {
		return err
	}
	return home.WriteFile(store.PolicyFile, text)
}

func unlimited(p *ceremony.Proposal) (clients []policy.Client) {
	for _, c := range p.Clients {
		clients = append(clients, policy.Client{Name: c.Name, Fingerprint: c.Fingerprint})
	}
	return clients
}
