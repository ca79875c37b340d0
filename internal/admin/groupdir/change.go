package groupdir

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/addressbook"
)

// A Change is what a reshare in a directory does. A party that should stay, and
// whose home is missing or damaged, is replaced too.
type Change struct {
	// Threshold and Signers are the new T and N. Zero keeps T, and takes N from
	// Remove. A smaller N removes the signers with the highest numbers.
	Threshold, Signers int
	Remove             []int
	Replace            []group.Party
	// With lists the signers whose shares may be used. Nil means any.
	With []int
}

// unlockedHomes are a directory's homes, unlocked for one ceremony.
type unlockedHomes struct {
	*directory
	base    *group.Manifest
	terms   ceremony.Terms
	present map[group.Party]seated
	absent  map[group.Party]error
	// memory is each party's budget, or 0 for the default.
	memory int64
	// newcomers are the homes made for this ceremony, and model the one whose
	// policy they copy.
	newcomers []seated
	model     *store.Home
}

// Refresh gives every party in dir a new identity key, and every signer a new
// share of the same key. It needs all of their homes.
func Refresh(ctx context.Context, dir string, o Options) (*Result, error) {
	return sit(ctx, dir, &o, func(s *unlockedHomes) (*ceremony.Proposal, error) {
		if len(s.absent) > 0 {
			return nil, fault.Refused(fmt.Errorf("a refresh needs every party's home:\n%s\nput them back, or replace them with quorate reshare", s.absences()))
		}
		// Whoever runs this is the operator of every home.
		for _, h := range s.present {
			if _, err := h.ledger.AllowRefresh(); err != nil {
				return nil, err
			}
		}
		return ceremony.ProposeRefresh(s.base, s.terms)
	})
}

// Reshare deals the key in dir anew. It needs T of the signers' homes.
func Reshare(ctx context.Context, dir string, change Change, o Options) (*Result, error) {
	return sit(ctx, dir, &o, func(s *unlockedHomes) (*ceremony.Proposal, error) { return s.proposeReshare(change) })
}

// sit holds the ceremony that propose asks for, and settles the directory before
// and after it.
func sit(ctx context.Context, dir string, o *Options, propose func(*unlockedHomes) (*ceremony.Proposal, error)) (*Result, error) {
	d, err := lock(dir, o)
	if err != nil {
		return nil, err
	}
	defer d.unlock()
	if err := d.settle(); err != nil {
		return nil, err
	}
	s, err := d.unlockHomes()
	defer func() { wipe(slices.AppendSeq(s.newcomers, maps.Values(s.present))) }()
	if err != nil {
		return nil, err
	}

	var c *ceremony.Certificate
	p, err := propose(s)
	if err == nil {
		c, err = s.hold(ctx, p)
	}
	// Settling mends what a participant could not finish, or reports why not.
	settleErr := d.settle()
	switch {
	case c == nil:
		return nil, errors.Join(err, settleErr)
	case d.top.Epoch != p.Epoch:
		return nil, fault.Refused(fmt.Errorf("%w; the directory stays at epoch %d", errors.Join(err, settleErr), s.base.Epoch))
	case settleErr != nil:
		return nil, fault.Refused(fmt.Errorf("epoch %d has begun, but not in every home: %w; the next command on %s finishes it", p.Epoch, settleErr, dir))
	}
	return &Result{Certificate: c, Notes: d.notes}, nil
}

// unlockHomes reads the secrets of every party whose home is there and current.
// The caller wipes them, even after an error.
func (d *directory) unlockHomes() (*unlockedHomes, error) {
	s := &unlockedHomes{directory: d, base: d.top, present: map[group.Party]seated{}, absent: map[group.Party]error{}}
	s.terms = ceremony.Terms{Epoch: d.top.Epoch + 1, Deadline: time.Now().Add(window)}
	for _, h := range d.homes {
		if h.err == nil {
			s.terms.Epoch = max(s.terms.Epoch, h.state.Highest+1)
		}
	}
	// The client's home is unlocked first too, so that it is sure to follow.
	for _, party := range append(d.top.Parties(), group.Client) {
		h := d.at(party.String())
		var secrets *group.Secrets
		err := errors.New("its home is missing")
		if h != nil {
			secrets, err = d.secrets(h, party)
		}
		switch {
		case err == nil:
			s.present[party] = seated{h.ledger, secrets}
		case h != nil && !errors.Is(err, store.ErrDamaged) && !errors.Is(err, store.ErrNoHome) && !errors.Is(err, errBehind):
			return s, err
		case party != group.Client:
			s.absent[party] = err
		}
	}
	return s, nil
}

var errBehind = errors.New("its home is not at the directory's epoch")

func (d *directory) secrets(h *home, party group.Party) (*group.Secrets, error) {
	if h.err != nil {
		return nil, h.err
	}
	if !d.holds(h) || h.state.Current.Party != party {
		return nil, errBehind
	}
	if err := h.ledger.Home().Unlock(d.o.Passphrase); err != nil {
		return nil, err
	}
	return h.ledger.Secrets()
}

func (s *unlockedHomes) absences() string {
	var lines []string
	for _, party := range s.base.Parties() {
		if why := s.absent[party]; why != nil {
			lines = append(lines, fmt.Sprintf("%s: %v", party, why))
		}
	}
	return strings.Join(lines, "\n")
}

func (s *unlockedHomes) hold(ctx context.Context, p *ceremony.Proposal) (*ceremony.Certificate, error) {
	if err := p.CheckMemory(s.memory); err != nil {
		return nil, err
	}
	homes := make([]seated, len(p.Seats))
	for i, seat := range p.Seats {
		homes[i] = s.present[seat.Old]
	}
	for _, h := range s.newcomers {
		i, _ := p.Find(h.secrets.Identity.Public().Fingerprint())
		if err := addressbook.Furnish(h.ledger.Home(), p, p.Seats[i].New, ""); err != nil {
			return nil, err
		}
		if err := s.copyPolicy(h.ledger.Home(), p); err != nil {
			return nil, err
		}
		homes[i] = h
	}
	if err := atomicfile.MkdirAll(s.path(workArea)); err != nil {
		return nil, fault.Refused(err)
	}
	return hold(ctx, p, homes, s.o.Progress)
}

// copyPolicy gives a newcomer the model's policy or, if that names files which
// only the model's home has, its clients and their limits.
func (s *unlockedHomes) copyPolicy(to *store.Home, p *ceremony.Proposal) error {
	text, err := s.model.ReadFile(store.PolicyFile)
	if err != nil || addressbook.SetPolicy(to, text) == nil {
		return err
	}
	rules, err := policy.Load(s.model.Path(store.PolicyFile))
	if err != nil {
		return err
	}
	s.notef("a new home has only the clients and limits of %s; look over its policy", s.model.Path(store.PolicyFile))
	return addressbook.AddLimited(to, p, rules)
}

// policyModel returns first, unless only another signer asks for a person: a
// newcomer that did not could complete a quorum that needs none.
func (s *unlockedHomes) policyModel(first *store.Home) *store.Home {
	homes := []*store.Home{first}
	for i := range s.base.Signers() {
		if h, ok := s.present[group.Signer(i+1)]; ok {
			homes = append(homes, h.ledger.Home())
		}
	}
	for _, home := range homes {
		if rules, err := policy.Load(home.Path(store.PolicyFile)); err == nil && rules.AsksForPerson() {
			return home
		}
	}
	return first
}

func (s *unlockedHomes) proposeReshare(c Change) (*ceremony.Proposal, error) {
	plan, added, err := s.plan(c)
	if err != nil {
		return nil, err
	}
	// The first holder's settings are the model for the newcomers'.
	model := s.present[group.Signer(plan.Holders[0])].ledger.Home()
	settings, err := config.Load(model.Path(store.ConfigFile))
	if err != nil {
		return nil, err
	}
	s.model, s.memory = s.policyModel(model), int64(settings.Pool.Memory)
	rules, err := policy.Load(s.model.Path(store.PolicyFile))
	if err != nil {
		return nil, err
	}
	s.terms.Clients, s.terms.Addresses = addressbook.Clients(rules), maps.Clone(settings.Peers)
	if len(plan.Replace)+added == 0 {
		return ceremony.ProposeReshare(s.base, plan, s.terms)
	}

	protected, err := model.Protected()
	if err != nil {
		return nil, err
	}
	passphrase, err := s.o.NewPassphrase(protected)
	if err != nil {
		return nil, err
	}
	defer clear(passphrase)
	for party := range plan.Replace {
		// The newcomer inherits the address.
		delete(s.terms.Addresses, party)
		if plan.Replace[party], err = s.enrol(party.Role, settings.Peers[party], passphrase); err != nil {
			return nil, err
		}
	}
	for _, address := range freshAddresses(settings.Peers, added) {
		card, err := s.enrol(group.RoleSigner, address, passphrase)
		if err != nil {
			return nil, err
		}
		plan.Add = append(plan.Add, card)
	}
	return ceremony.ProposeReshare(s.base, plan, s.terms)
}

// plan checks a change before any home is made for it. The cards in its Replace
// are still nil, and added is the number that its Add needs.
func (s *unlockedHomes) plan(c Change) (plan ceremony.Change, added int, err error) {
	base := s.base
	plan = ceremony.Change{Threshold: cmp.Or(c.Threshold, base.Threshold), Remove: slices.Clone(c.Remove), Replace: map[group.Party]*ceremony.Card{}}
	for _, party := range c.Replace {
		plan.Replace[party] = nil
	}
	if err := plan.CheckParties(base); err != nil {
		return plan, 0, err
	}
	signers := cmp.Or(c.Signers, base.Signers()-len(c.Remove))
	if err := group.CheckSize(plan.Threshold, signers); err != nil {
		return plan, 0, err
	}
	for i := base.Signers(); base.Signers()-len(plan.Remove) > signers; i-- {
		if !slices.Contains(plan.Remove, i) {
			plan.Remove = append(plan.Remove, i)
			delete(plan.Replace, group.Signer(i))
		}
	}
	for _, party := range base.Parties() {
		if why := s.absent[party]; why != nil && (party.Role != group.RoleSigner || !slices.Contains(plan.Remove, party.Index)) {
			plan.Replace[party] = nil
			s.notef("%s is replaced by a new home: %v", party, why)
		}
	}

	if c.With != nil {
		if err := base.CheckSigners(c.With); err != nil {
			return plan, 0, err
		}
	}
	for i := 1; i <= base.Signers(); i++ {
		if s.absent[group.Signer(i)] == nil && (c.With == nil || slices.Contains(c.With, i)) {
			plan.Holders = append(plan.Holders, i)
		}
	}
	if len(plan.Holders) < base.Threshold {
		return plan, 0, fault.Refused(fmt.Errorf("no quorum: a reshare needs the homes of %d signers, and has %d:\n%s", base.Threshold, len(plan.Holders), s.absences()))
	}
	return plan, signers - (base.Signers() - len(plan.Remove)), nil
}

func (s *unlockedHomes) enrol(role group.Role, address string, passphrase []byte) (*ceremony.Card, error) {
	if err := atomicfile.MkdirAll(s.path(workArea)); err != nil {
		return nil, fault.Refused(err)
	}
	path, err := os.MkdirTemp(s.path(workArea), newcomerPrefix)
	if err != nil {
		return nil, fault.Refused(atomicfile.Explain(s.path(workArea), err))
	}
	home, err := store.Create(s.o.fs(path), passphrase)
	if err != nil {
		return nil, err
	}
	h, err := enrol(home)
	if err != nil {
		return nil, err
	}
	s.newcomers = append(s.newcomers, h)
	return &ceremony.Card{Role: role, Identity: h.secrets.Identity.Public(), Address: address}, nil
}

// freshAddresses returns n loopback addresses, on ports above those in use.
func freshAddresses(used config.Addresses, n int) []string {
	last := 0
	for _, address := range used {
		_, text, _ := net.SplitHostPort(address)
		if port, err := strconv.Atoi(text); err == nil && port+n <= 65535 {
			last = max(last, port)
		}
	}
	addresses := make([]string, n)
	for i := range addresses {
		addresses[i] = net.JoinHostPort("127.0.0.1", strconv.Itoa(cmp.Or(last, config.DefaultBasePort)+1+i))
	}
	return addresses
}
