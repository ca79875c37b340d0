package servicetest

import (
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/epochsvc"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/service/party"
)

// Window is how long a proposal stays open.
const Window = 2 * time.Minute

// command runs do as a command on the machine would.
func (m *Machine) command(do func(*party.Env, *epochsvc.Proposer) error) error {
	env, release, err := node.OpenEnv(m.Home, m.Network())
	if err != nil {
		return err
	}
	proposer := epochsvc.NewProposer(env)
	err = do(env, proposer)
	proposer.Close()
	return errors.Join(err, release())
}

// Refresh proposes a refresh, and carries it on the consent of the policies.
func (m *Machine) Refresh() error {
	p, err := m.ProposeRefresh()
	if err == nil {
		_, err = m.Carry(p)
	}
	return err
}

// Reshare proposes a change and carries it. The operator of every running
// signer consents, and every newcomer joins and then starts its daemon.
func (m *Machine) Reshare(change ceremony.Change) error {
	p, err := m.ProposeReshare(change)
	if err != nil {
		return err
	}
	for _, party := range p.Base.Parties() {
		if signer := m.group.holder(p.Base, party); party.Role == group.RoleSigner && signer.Node() != nil {
			if err := signer.Consent(p); err != nil {
				return err
			}
		}
	}
	var joins []func() error
	for _, seat := range p.Seats {
		if seat.Newcomer() {
			joins = append(joins, m.group.at(seat.Address).Join(p))
		}
	}
	_, err = m.Carry(p)
	for _, wait := range joins {
		err = errors.Join(err, wait())
	}
	return err
}

// ProposeRefresh is the first step of Refresh.
func (m *Machine) ProposeRefresh() (p *ceremony.Proposal, err error) {
	err = m.command(func(_ *party.Env, proposer *epochsvc.Proposer) (err error) {
		p, err = proposer.Refresh(m.group.life, Window)
		return err
	})
	return p, err
}

// ProposeReshare is the first step of Reshare.
func (m *Machine) ProposeReshare(change ceremony.Change) (p *ceremony.Proposal, err error) {
	err = m.command(func(env *party.Env, proposer *epochsvc.Proposer) (err error) {
		if p, err = proposer.Reshare(m.group.life, change, Window); err != nil {
			return err
		}
		rules, err := env.Policy.Current()
		m.group.limits.Store(p.Hash(), rules)
		return err
	})
	return p, err
}

// limitsOf stands for the file that reshare writes beside a proposal.
func (g *Group) limitsOf(p *ceremony.Proposal) *policy.Policy {
	found, _ := g.limits.Load(p.Hash())
	rules, _ := found.(*policy.Policy)
	return rules
}

// Consent is the signer's operator agreeing to p.
func (m *Machine) Consent(p *ceremony.Proposal) error {
	return m.command(func(env *party.Env, _ *epochsvc.Proposer) error { return epochsvc.Approve(env, p) })
}

// Carry takes p to its certificate. The notes name those who lack it.
func (m *Machine) Carry(p *ceremony.Proposal) (notes []string, err error) {
	err = m.command(func(_ *party.Env, proposer *epochsvc.Proposer) (err error) {
		_, notes, err = proposer.Carry(m.group.life, p)
		return err
	})
	return notes, err
}

// Enrol returns a new machine with no epoch, and its card for a [ceremony.Change].
func (g *Group) Enrol(role group.Role) (*Machine, *ceremony.Card) {
	g.t.Helper()
	name := fmt.Sprint("newcomer-", len(g.Machines()))
	dir, card := filepath.Join(g.dir, name), &ceremony.Card{Role: role, Address: addressOf(name)}
	_, err := epochsvc.Enrol(dir, card, func() ([]byte, error) { return nil, nil })
	g.check(err)
	home, err := store.Open(store.Dir(dir))
	g.check(err)
	g.check(home.Unlock(nil))
	return g.add(name, home), card
}

// Join has an enrolled machine begin to join p. wait returns once it has failed,
// or has joined and started its daemon.
func (m *Machine) Join(p *ceremony.Proposal) (wait func() error) {
	_, unfurnished := m.Home.ReadFile(store.PolicyFile)
	joining, ctx := m.newProcess()
	n, err := epochsvc.NewNewcomer(m.Home, port{m, joining.life}, p)
	if err == nil {
		n.Evidence, n.Limits = m.Evidence, m.group.limitsOf(p)
		err = n.Prepare("")
	}
	if err == nil && unfurnished != nil {
		err = m.applyOptions()
	}
	if err != nil {
		return func() error { return err }
	}
	m.launch(joining, func() { _, err = n.Join(ctx, Window) })
	return func() error {
		if <-joining.ended; err != nil {
			return fmt.Errorf("%s: %w", m, err)
		}
		return m.start()
	}
}
