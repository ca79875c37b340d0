package epochsvc

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/keydir"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/pki/attestation"
	"github.com/quorate/quorate/internal/pki/keyfile"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/addressbook"
	"github.com/quorate/quorate/internal/service/catchup"
	"github.com/quorate/quorate/internal/transport"
)

// ownPolicyFile marks a newcomer whose operator has given it a policy.
const ownPolicyFile = proposalsDir + "/own-policy"

// A Newcomer is a home that has an identity and no epoch, with the roster or the
// proposal that names it.
type Newcomer struct {
	// Party is its place in the new epoch, or group.Client.
	Party group.Party
	// Import is an existing key for the coordinator of a genesis to deal.
	Import *mldsa.PrivateKey
	// Limits, if set, binds the proposal's clients as it does at the proposer.
	Limits *policy.Policy
	// Policy, if set, is the text of the home's policy, in place of those clients.
	Policy []byte
	// Evidence makes attestation reports. Nil means this machine's processor.
	Evidence attestation.Source
	// Progress is told what the Newcomer is waiting for.
	Progress func(string)

	network  transport.Network
	ledger   *ceremony.Ledger
	identity *group.Identity
	proposal *ceremony.Proposal
	// joined says that an earlier run got as far as to begin the epoch.
	joined bool
}

// NewNewcomer finds an unlocked home's place in p.
func NewNewcomer(home *store.Home, network transport.Network, p *ceremony.Proposal) (*Newcomer, error) {
	n := &Newcomer{Progress: func(string) {}, network: network, ledger: ceremony.NewLedger(home), proposal: p}
	state, err := n.ledger.State()
	if err != nil {
		return nil, err
	}
	if n.Party, n.joined = joinedBy(home, p); n.joined {
		return n, nil
	}
	if state.Current != nil {
		return nil, fault.Input(fmt.Errorf("%s already belongs to a group, at epoch %d; a member takes part through quorate serve and quorate consent", home.Dir(), state.Number()))
	}
	if n.identity, err = home.Identity(); err != nil {
		return nil, err
	}
	fingerprint := n.identity.Public().Fingerprint()
	if seat, ok := p.Find(fingerprint); ok {
		n.Party = p.Seats[seat].New
	} else if slices.ContainsFunc(p.Clients, func(c ceremony.Client) bool { return c.Fingerprint == fingerprint }) {
		n.Party = group.Client
	} else {
		return nil, fault.Refused(fmt.Errorf("this home's identity, %s, is not on the roster; do not join it, and ask for one with this home's card", ceremony.ShortIdentity(fingerprint)))
	}
	return n, nil
}

// joinedBy returns the home's place in its first epoch, if p is what made that.
func joinedBy(home *store.Home, p *ceremony.Proposal) (group.Party, bool) {
	certified, _ := home.Certified() // State has read them
	data, _ := home.Certificate(p.Epoch)
	c, err := ceremony.ParseCertificate(data)
	if err != nil || c.Proposal.Hash() != p.Hash() || len(certified) == 0 || certified[0] != p.Epoch {
		return group.Party{}, false
	}
	first, err := home.Epoch(p.Epoch)
	if err != nil {
		return group.Party{}, false
	}
	return first.Party, true
}

// Prepare writes the home's config.toml and policy.toml. Files that are there
// already keep their settings, and get the proposal's addresses and clients.
// listen is the party's own address, if that is not the one in the proposal.
func (n *Newcomer) Prepare(listen string) error {
	if n.joined {
		return nil
	}
	home, p := n.ledger.Home(), n.proposal
	last := store.PolicyFile // the file that Furnish writes last
	if n.Party == group.Client {
		last = store.ConfigFile
	}
	_, err := home.ReadFile(last)
	if errors.Is(err, fs.ErrNotExist) {
		err = addressbook.Furnish(home, p, n.Party, listen)
	} else {
		err = config.SetAddresses(home, listen, addressbook.Of(p))
	}
	switch {
	case err != nil || n.Party == group.Client:
		return err
	case n.Policy != nil:
		if err := addressbook.SetPolicy(home, n.Policy); err != nil {
			return err
		}
		return home.WriteFile(ownPolicyFile, nil)
	case !n.TakesClients():
		return nil
	case n.Limits != nil:
		return addressbook.AddLimited(home, p, n.Limits)
	}
	for _, c := range p.Clients {
		edit, err := policy.AddClient(home.Path(store.PolicyFile), c.Name, c.Fingerprint)
		if err == nil {
			err = edit.Save()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// TakesClients reports whether Prepare adds the proposal's clients to the policy.
func (n *Newcomer) TakesClients() bool {
	_, err := n.ledger.Home().ReadFile(ownPolicyFile)
	return err != nil && n.Policy == nil && !n.joined && n.Party != group.Client
}

// Join takes the prepared home to its first epoch, and returns the manifest. It
// waits for the others until the proposal's deadline, or for as long as wait if
// that is sooner. A home that has signed the epoch before only fetches its
// certificate, as a client does, and one that has begun it only writes its files.
func (n *Newcomer) Join(ctx context.Context, wait time.Duration) (*group.Manifest, error) {
	state, err := n.ledger.State()
	if err != nil {
		return nil, err
	}
	until := time.Now().Add(wait)
	switch {
	case n.joined:
	case n.Party == group.Client || slices.Contains(state.Pending, n.proposal.Epoch):
		err = n.fetchEpoch(ctx, until)
	case n.proposal.Deadline.Before(until):
		err = n.takeSeat(ctx, state, n.proposal.Deadline)
	default:
		err = n.takeSeat(ctx, state, until)
	}
	if err != nil {
		return nil, n.advise(err)
	}
	epoch, err := n.ledger.Home().Current()
	if err != nil {
		return nil, err
	}
	public, err := keyfile.PublicPEM(epoch.Manifest.Key.VerifyingKey)
	if err != nil {
		return nil, err
	}
	return epoch.Manifest, n.ledger.Home().WriteFile(keydir.PublicFile, public)
}

// advise adds the next step to the error of a ceremony that had begun.
func (n *Newcomer) advise(err error) error {
	state, stateErr := n.ledger.State()
	if stateErr != nil || state.Highest < n.proposal.Epoch {
		return err
	}
	retry := "have the reshare proposed again"
	if n.proposal.Operation == ceremony.Genesis {
		retry = fmt.Sprintf("make the roster again from the same cards, with --attempt %d", state.Highest+1)
	}
	if slices.Contains(state.Pending, n.proposal.Epoch) {
		return fmt.Errorf("%w\n%w: this home has signed epoch %d, and may hold a share of it; keep the home until a higher epoch has begun\n"+
			"if any participant has finished, run this again once that one is serving; if none has, %s", err, ceremony.ErrUndecided, n.proposal.Epoch, retry)
	}
	return fmt.Errorf("%w\n%s", err, retry)
}

// fetchEpoch asks the new epoch's daemons for its certificate.
func (n *Newcomer) fetchEpoch(ctx context.Context, until time.Time) error {
	p := n.proposal
	ctx, cancel := context.WithDeadline(ctx, until)
	defer cancel()
	dialer := n.network.Dialer(n.identity, digest.Digest{})
	defer dialer.Close()
	var addresses []string
	for _, seat := range p.Seats {
		addresses = append(addresses, seat.Address)
	}
	take := func(c *ceremony.Certificate) (bool, error) { return catchup.Accept(n.ledger, c) }
	if n.Party == group.Client {
		take = func(c *ceremony.Certificate) (bool, error) {
			err := n.ledger.Adopt(p, c)
			return err == nil, err
		}
	}
	for {
		taken, err := catchup.Fetch(ctx, dialer, addresses, p.Epoch-1, take)
		if taken {
			return err
		}
		n.Progress(fmt.Sprintf("waiting for a party of epoch %d to run quorate serve", p.Epoch))
		if !timespan.Sleep(ctx, 2*pollEvery) {
			return fault.Refused(errors.Join(fmt.Errorf("no party has given the certificate of epoch %d; run this again once one of them runs quorate serve", p.Epoch), err))
		}
	}
}

// takeSeat serves the one ceremony.
func (n *Newcomer) takeSeat(ctx context.Context, state *ceremony.State, until time.Time) error {
	p := n.proposal
	seat, _ := p.Find(n.identity.Public().Fingerprint())
	if err := state.CheckJoin(p, &p.Seats[seat]); err != nil {
		return fault.Refused(err)
	}
	s := &newcomerService{newcomer: n, ended: make(chan error), over: make(chan struct{})}
	stop, err := s.open(ctx)
	if err != nil {
		return err
	}
	defer stop()

	if p.Operation == ceremony.Genesis {
		_, err := s.sit(n.dress(&activeCeremony{Proposal: p, asker: "roster", callers: newCallers(until)}))
		return fault.Refused(err)
	}
	return fault.Refused(s.await(ctx, until))
}

func (n *Newcomer) dress(under *activeCeremony) *activeCeremony {
	under.imported = n.Import
	under.progress = func(step ceremony.Step) { n.Progress(step.String()) }
	under.waiting = func(names []string) { n.Progress("waiting for " + strings.Join(names, ", ")) }
	return under
}
