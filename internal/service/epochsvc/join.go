package epochsvc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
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
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

// A Newcomer is a home that has an identity and no epoch, with the roster or the
// proposal that names it.
type Newcomer struct {
	// Party is its place in the new epoch, or group.Client.
	Party group.Party
	// Import is an existing key for the coordinator of a genesis to deal.
	Import *mldsa.PrivateKey
	// Evidence makes attestation reports. Nil means this machine's processor.
	Evidence attestation.Source
	// Progress is told what the Newcomer is waiting for.
	Progress func(string)

	ledger   *ceremony.Ledger
	identity *group.Identity
	proposal *ceremony.Proposal
}

// NewNewcomer finds an unlocked home's place in p.
func NewNewcomer(home *store.Home, p *ceremony.Proposal) (*Newcomer, error) {
	n := &Newcomer{Progress: func(string) {}, ledger: ceremony.NewLedger(home), proposal: p}
	state, err := n.ledger.State()
	if err != nil {
		return nil, err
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

// Prepare writes the home's config.toml and policy.toml. Files that are there
// already keep their settings, and get the proposal's addresses and clients.
// listen is the party's own address, if that is not the one in the proposal.
func (n *Newcomer) Prepare(listen string) error {
	home, p := n.ledger.Home(), n.proposal
	last := store.PolicyFile // the file that Furnish writes last
	if n.Party == group.Client {
		last = store.ConfigFile
	}
	if _, err := home.ReadFile(last); errors.Is(err, fs.ErrNotExist) {
		return addressbook.Furnish(home, p, n.Party, listen)
	}
	if err := config.SetAddresses(home, listen, addressbook.Of(p)); err != nil || n.Party == group.Client {
		return err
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

// Join takes the prepared home to its first epoch, and returns the manifest. It
// waits for the others until the proposal's deadline, or for as long as wait if
// that is sooner. A home that has signed the epoch before only fetches its
// certificate, as a client does.
func (n *Newcomer) Join(ctx context.Context, wait time.Duration) (*group.Manifest, error) {
	state, err := n.ledger.State()
	if err != nil {
		return nil, err
	}
	until := time.Now().Add(wait)
	switch {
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
		retry = "this home has signed the epoch: if any participant has finished, run this again once that one is serving; if none has, " + retry
	}
	return fmt.Errorf("%w\n%s", err, retry)
}

// fetchEpoch asks the new epoch's daemons for its certificate.
func (n *Newcomer) fetchEpoch(ctx context.Context, until time.Time) error {
	p := n.proposal
	ctx, cancel := context.WithDeadline(ctx, until)
	defer cancel()
	dialer := transport.TCP{}.Dialer(n.identity, digest.Digest{})
	defer dialer.Close()
	var addresses []string
	for _, seat := range p.Seats {
		addresses = append(addresses, seat.Address)
	}
	take := func(c *ceremony.Certificate) (bool, error) { return Accept(n.ledger, c) }
	if n.Party == group.Client {
		take = func(c *ceremony.Certificate) (bool, error) {
			err := n.ledger.Adopt(p, c)
			return err == nil, err
		}
	}
	for {
		taken, err := fetch(ctx, dialer, addresses, p.Epoch-1, take)
		if taken {
			return err
		}
		n.Progress(fmt.Sprintf("waiting for a party of epoch %d to run quorate serve", p.Epoch))
		if !sleep(ctx, 2*pollEvery) {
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
	d := &door{newcomer: n, started: make(chan struct{}), done: make(chan error, 1)}
	stop, err := d.open(ctx)
	if err != nil {
		return err
	}
	defer stop()

	if p.Operation == ceremony.Genesis {
		_, err := d.sit(n.dress(&sitting{Proposal: p, asker: "roster", meetBy: until}))
		return fault.Refused(err)
	}
	n.Progress("waiting for the members to consent and start")
	select {
	case <-d.started:
		return <-d.done
	case <-time.After(time.Until(until)):
	case <-ctx.Done():
	}
	return fault.Refused(fmt.Errorf("%w from the member that proposed the reshare; ask whether its quorate reshare is running and has its %d consents", ceremony.ErrMissing, p.Base.Threshold))
}

func (n *Newcomer) dress(under *sitting) *sitting {
	under.imported = n.Import
	under.progress = func(step ceremony.Step) { n.Progress(step.String()) }
	under.waiting = func(names []string) { n.Progress("waiting for " + strings.Join(names, ", ")) }
	return under
}

// A door is the Service of a newcomer. It admits only those that the proposal
// names, and starts only that ceremony, once.
type door struct {
	*Service
	newcomer *Newcomer
	entered  atomic.Bool
	started  chan struct{}
	done     chan error
}

// open listens until stop is called. The ceremony ends with ctx.
func (d *door) open(ctx context.Context) (stop func(), err error) {
	home := d.newcomer.ledger.Home()
	settings, err := config.Load(home.Path(store.ConfigFile))
	if err != nil {
		return nil, err
	}
	log := slog.New(slog.DiscardHandler)
	host := &party.Host{
		Home: home, Log: log, Network: transport.TCP{}, Server: transport.NewServer(d, log, func(transport.Refusal, error) {}),
		Evidence: d.newcomer.Evidence, Env: func() *party.Env { return nil }, Reload: func() error { return nil },
	}
	if host.Evidence == nil {
		host.Evidence = attestation.Hardware
	}
	if host.Policy, err = policy.Open(home.Path(store.PolicyFile)); err != nil {
		return nil, err
	}
	if host.Audit, err = audit.Open(home.Path(store.AuditFile)); err != nil {
		return nil, err
	}
	if err := d.newcomer.proposal.CheckMemory(int64(settings.Pool.Memory)); err != nil {
		return nil, errors.Join(err, host.Audit.Close())
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", cmp.Or(settings.Listen, settings.Peers[d.newcomer.Party]))
	if err != nil {
		return nil, fault.Refused(errors.Join(fmt.Errorf("%w; give an address of this machine with --listen", err), host.Audit.Close()))
	}
	d.Service = New(host)
	register(host.Server.Lasting(), d)
	party.ServeAttestation(host.Server.Lasting(), host.Evidence, d)

	unhook := context.AfterFunc(ctx, d.stop)
	serving, cancel := context.WithCancel(context.WithoutCancel(ctx))
	served := make(chan struct{})
	go func() {
		defer close(served)
		_ = host.Server.Serve(serving, listener, callTime) // A failure shows as missing peers.
	}()
	return func() {
		unhook()
		d.close()
		cancel()
		<-served
		_ = host.Audit.Close()
	}, nil
}

func (d *door) Identities() []*group.Identity { return []*group.Identity{d.newcomer.identity} }

func (d *door) Lookup(id *group.PublicIdentity) (transport.Peer, bool) {
	p := d.newcomer.proposal
	if p.Base != nil {
		if member, ok := p.Base.Find(id.Fingerprint()); ok {
			return transport.Peer{Access: transport.AccessOf(member.Role), Party: member, Name: member.String()}, true
		}
	}
	if seat, ok := p.Find(id.Fingerprint()); ok {
		return transport.Peer{Access: transport.Guests, Party: p.Seats[seat].New, Name: p.Seats[seat].Name()}, true
	}
	return transport.Peer{}, false
}

func (d *door) Start(in *epochpb.StartRequest, stream epochpb.Epochs_StartServer) error {
	under, err := sittingOf(stream.Context(), in)
	if err != nil {
		return err
	}
	if err := d.newcomer.proposal.Compare(under.Terms()); err != nil {
		return fault.Refused(fmt.Errorf("%w: its operator confirmed another proposal: %w", ceremony.ErrTerms, err))
	}
	if d.entered.Swap(true) {
		return fault.Refused(errors.New("it has been started already"))
	}
	close(d.started)
	err = d.report(d.newcomer.dress(under), stream)
	d.done <- err
	return err
}
