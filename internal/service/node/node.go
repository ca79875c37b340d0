// Package node runs one party: its policy, its audit log, and the service of its
// profile. A Node is one home and shares nothing with another, so a process may
// run many, as `--dir` does. Package daemon gives nodes a process. See docs/service.md.
package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/pki/attestation"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/asyncsvc"
	"github.com/quorate/quorate/internal/service/coordsvc"
	"github.com/quorate/quorate/internal/service/epochsvc"
	"github.com/quorate/quorate/internal/service/inboxsvc"
	"github.com/quorate/quorate/internal/service/keeping"
	"github.com/quorate/quorate/internal/service/mpcsvc"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/receiptsvc"
	"github.com/quorate/quorate/internal/service/witnesssvc"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// profiles makes the Service of each profile. A node runs only its manifest's:
// to answer another profile's calls with the same share could give the key away.
var profiles = map[group.Profile]func(*party.Env) (party.Service, error){
	group.ProfileCoordinator: coordsvc.New,
	group.ProfileMPC:         mpcsvc.New,
	group.ProfileAsync:       asyncsvc.New,
}

// Options say where a Node runs.
type Options struct {
	Log *slog.Logger
	// Level, if set, follows log_level in config.toml.
	Level *slog.LevelVar
	// Evidence makes attestation reports. Nil means this machine's processor.
	Evidence attestation.Source

	// Network is where the node finds its peers.
	Network transport.Network
	// OneShot is for a group that runs in this process for one command. The node
	// does no work ahead, needs no config.toml, and calls [LocalAddresses].
	OneShot bool
	// LocalClient is a client that the policy need not name.
	LocalClient *group.PublicIdentity
	// Decider, if set, is asked beside the policy.
	Decider policy.Decider
	// Budget, if set, is shared with the other keys of the process.
	Budget *party.Budget
}

// A Node is a running party.
type Node struct {
	host    *party.Host
	options Options
	metrics *metrics
	intake  *intake
	ledger  *ceremony.Ledger
	epochs  *epochsvc.Service // the one service that lasts through epochs
	started time.Time

	stopEpochs func()
	failed     chan error // a Run's error
	stopping   atomic.Bool

	changing chan struct{} // holds a token during Reload and Close, which wait for handlers
	closed   bool
	current  atomic.Pointer[epoch]
	draining sync.WaitGroup
}

// An epoch is what a node builds anew from each manifest.
type epoch struct {
	manifest *group.Manifest
	config   *config.Config
	members  map[digest.Digest]group.Party
	registry *prometheus.Registry
	peers    prober
	// settings is config.toml as it was read.
	settings []byte

	// These are nil if the home has no place in the epoch.
	env     *party.Env
	service party.Service
	routes  *transport.Routes
	stop    func()
}

// Open starts the party of an unlocked home. It listens nowhere until Serve.
func Open(home *store.Home, o Options) (_ *Node, err error) {
	n := &Node{options: o, metrics: newMetrics(o.Log), started: time.Now(), failed: make(chan error, 1), stopEpochs: func() {}}
	n.changing = make(chan struct{}, 1)
	n.intake, n.ledger = newIntake(n.metrics), ceremony.NewLedger(home)
	n.host = &party.Host{Home: home, Log: o.Log, Network: o.Network, Daemon: !o.OneShot, Evidence: o.Evidence, Env: n.Env, Reload: n.Reload, Budget: o.Budget}
	if o.Evidence == nil {
		n.host.Evidence = attestation.Hardware
	}
	n.host.Server = transport.NewServer(directory{n}, o.Log, n.metrics.refused)

	if n.host.Policy, err = policy.Open(home.Path(store.PolicyFile)); err != nil {
		if now, _ := home.Current(); now != nil && now.Party == group.Client && errors.Is(err, fs.ErrNotExist) {
			err = fault.Input(fmt.Errorf("%s is a client's home, and a client runs no daemon; give the home of a signer, coordinator or server", home.Dir()))
		}
		return nil, err
	}
	n.host.Policy.Consult(o.Decider)
	if o.LocalClient != nil {
		n.host.Policy.Trust("local", o.LocalClient.Fingerprint())
	}
	if n.host.Audit, err = audit.Open(home.Path(store.AuditFile)); err != nil {
		return nil, fault.Refused(err)
	}
	defer func() {
		if err != nil {
			_ = n.Close()
		}
	}()

	lasting := n.host.Server.Lasting()
	lasting.Add(&nodepb.Node_ServiceDesc, statusService{node: n}, transport.Rules{
		nodepb.Node_Status_FullMethodName: {Allow: transport.Members | transport.Clients, AnyEpoch: true},
		nodepb.Node_Ping_FullMethodName:   {Allow: transport.Members | transport.Clients, AnyEpoch: true},
	})
	party.ServeAttestation(lasting, n.host.Evidence, directory{n})
	n.epochs = epochsvc.New(n.host)
	n.epochs.Register(lasting)
	if err := n.Reload(); err != nil {
		return nil, err
	}
	n.stopEpochs = n.run(n.epochs)
	return n, nil
}

// run starts the background work of s, and returns what stops it and waits.
func (n *Node) run(s party.Service) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		if err := s.Run(ctx); err != nil && ctx.Err() == nil {
			n.fail(err)
		}
	})
	return func() {
		cancel()
		wg.Wait()
	}
}

func (n *Node) fail(err error) {
	select {
	case n.failed <- err:
	default:
	}
}

// Server is how other parties reach the node.
func (n *Node) Server() *transport.Server { return n.host.Server }

// Manifest returns the manifest of the home's current epoch.
func (n *Node) Manifest() *group.Manifest { return n.current.Load().manifest }

// Config returns config.toml as it was at the last Reload. A daemon's has a memory
// budget, which is [party.DefaultPoolMemory] if the file gives none.
func (n *Node) Config() *config.Config { return n.current.Load().config }

// Env returns the current epoch, or nil if the home has no place in it.
func (n *Node) Env() *party.Env {
	if e := n.current.Load(); e != nil {
		return e.env
	}
	return nil
}

// Reload reads the home's current epoch and config.toml, and replaces the
// service. Calls under way fail as unavailable, which clients try again. If the
// files cannot be read, the node goes on as it was.
func (n *Node) Reload() error {
	n.changing <- struct{}{}
	defer func() { <-n.changing }()
	if n.closed {
		return errors.New("the node has stopped")
	}
	next, err := loadEpoch(n.host)
	if err != nil {
		return err
	}
	if n.options.OneShot {
		next.config.Peers = LocalAddresses(next.manifest)
	}
	n.retire()
	if n.options.Level != nil {
		n.options.Level.Set(next.config.LogLevel)
	}
	if next.env != nil {
		if err := n.begin(next); err != nil {
			next.env.Dialer.Close()
			next.env.Share.Wipe()
			n.fail(err)
			return err
		}
	}
	n.current.Store(next)
	n.host.Server.SetRoutes(next.routes)
	return nil
}

// Refit is Reload, if config.toml or the epoch has changed. Otherwise it disturbs
// no request.
func (n *Node) Refit() error {
	e := n.current.Load()
	settings, _ := n.host.Home.ReadFile(store.ConfigFile)
	if state, err := n.ledger.State(); err == nil && state.Number() == e.manifest.Epoch && bytes.Equal(settings, e.settings) {
		return nil
	}
	return n.Reload()
}

func loadEpoch(host *party.Host) (*epoch, error) {
	home := host.Home
	e := &epoch{members: map[digest.Digest]group.Party{}, registry: prometheus.NewRegistry()}
	var err error
	e.settings, _ = home.ReadFile(store.ConfigFile) // Load reports an error
	e.config, err = config.Load(home.Path(store.ConfigFile))
	if errors.Is(err, fs.ErrNotExist) && !host.Daemon {
		e.config, err = &config.Config{}, nil
	}
	if err != nil {
		return nil, err
	}
	stored, err := home.Current()
	if err != nil {
		return nil, err
	}
	e.manifest = stored.Manifest
	if err := fitPool(host, e.manifest, stored.Party, &e.config.Pool); err != nil {
		return nil, err
	}
	for _, p := range e.manifest.Parties() {
		e.members[e.manifest.Identity(p).Fingerprint()] = p
	}
	if !stored.Holds() || stored.Party == group.Client {
		return e, nil
	}
	secrets, err := home.Secrets(stored)
	if err != nil {
		return nil, err
	}
	e.env = &party.Env{
		Host: host, Manifest: e.manifest, Party: secrets.Party, Identity: secrets.Identity, Share: secrets.Share,
		Config: e.config, Metrics: e.registry, Dialer: host.Network.Dialer(secrets.Identity, e.manifest.Hash()),
	}
	return e, nil
}

// LocalAddresses are the addresses of a group that runs in one process.
func LocalAddresses(m *group.Manifest) config.Addresses {
	addresses := config.Addresses{}
	for _, p := range m.Parties() {
		addresses[p] = p.String()
	}
	return addresses
}

func (n *Node) begin(e *epoch) (err error) {
	m := e.manifest
	if e.service, err = profiles[m.Profile](e.env); err != nil {
		return err
	}
	e.routes = transport.NewRoutes(m.Hash(), fmt.Sprintf("%s of profile %s, in epoch %d", e.env.Party, m.Profile, m.Epoch))
	e.service.Register(e.routes)
	receiptsvc.Serve(e.routes, e.env)
	if e.env.Party.Role == group.RoleSigner {
		keeping.Serve(e.routes, e.env.Kept())
	}
	if leader, ok := e.service.(party.Leader); ok {
		n.intake.register(e.routes, e.env, leader)
	}
	stopInbox := func() {}
	if m.Profile != group.ProfileAsync {
		inbox := inboxsvc.New(e.env, e.service)
		inbox.Register(e.routes)
		stopInbox = n.run(inbox)
	}
	heads := witnesssvc.New(e.env)
	heads.Register(e.routes)
	stopHeads := n.run(heads)
	stop := n.run(e.service)
	e.stop = sync.OnceFunc(func() { stopHeads(); stopInbox(); stop() })
	return nil
}

// retire ends the current service. The caller holds n.changing.
func (n *Node) retire() {
	e := n.current.Load()
	if e == nil || e.env == nil {
		return
	}
	n.host.Server.SetRoutes(nil)
	drained := e.routes.Retire()
	e.stop()
	e.env.Dialer.Close()
	// A handler can be stuck in a send to a peer that has stopped reading, which
	// must not hold up the next epoch.
	n.draining.Go(func() {
		<-drained
		e.env.Share.Wipe()
	})
	select {
	case <-drained:
	case <-time.After(time.Second):
	}
}

// Close stops the node, wipes its share and closes its audit log.
func (n *Node) Close() error {
	n.stopEpochs()
	n.changing <- struct{}{}
	defer func() { <-n.changing }()
	if n.closed {
		return nil
	}
	n.closed = true
	n.retire()
	n.draining.Wait()
	if n.host.Budget != nil {
		_ = n.host.Budget.SetAside(n.host, 0) // nothing always fits
	}
	return n.host.Audit.Close()
}

// directory is who the node is and whom it knows, at each moment.
type directory struct{ n *Node }

func (d directory) Identities() []*group.Identity {
	var ids []*group.Identity
	if env := d.n.Env(); env != nil {
		ids = append(ids, env.Identity)
	}
	return append(ids, d.n.epochs.Identities()...)
}

func (d directory) Lookup(id *group.PublicIdentity) (transport.Peer, bool) {
	if p, ok := d.n.current.Load().members[id.Fingerprint()]; ok {
		return transport.Peer{Access: transport.AccessOf(p.Role), Party: p, Name: p.String()}, true
	}
	if c, err := d.n.host.Policy.Client(id.Fingerprint()); err == nil {
		return transport.Peer{Access: transport.Clients, Party: group.Client, Name: c.Name}, true
	}
	return d.n.epochs.Lookup(id)
}
