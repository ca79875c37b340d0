// Package servicetest runs whole groups under testing/synctest: real nodes,
// clients, policies, audit logs and ceremonies, with homes in a temporary
// directory, on a network that the test commands. Only tests import it.
//
//	servicetest.Run(t, servicetest.Plan(group.ProfileCoordinator, 2, 3), func(t *testing.T, g *servicetest.Group) {
//		g.Start()
//		g.Delay(nil, nil, 40*time.Millisecond)
//		g.Isolate(g.Signer(1))
//		g.Client().MustSign("release 1.0")
//	})
//
// Time passes only when every goroutine waits, so computing takes none. A
// goroutine that waits for a sync.Mutex does not count as waiting: a test that
// hangs with an idle processor has met a mutex held across a timer or a call.
//
// Calls pass every check of a transport.Server, but there is no TLS, and so no
// channel binding, and no connection for a revocation to close.
package servicetest

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// Options describe a group.
type Options struct {
	group.Plan
	// Params defaults to ML-DSA-44, the cheapest to sign with.
	Params *mldsa.Params
	// Pool is how many attempts each party keeps ready. The default is none.
	Pool int
	// AutoApprove has the signers of an async group approve without a person.
	AutoApprove bool
}

// Plan returns the options of a plain threshold-of-signers group.
func Plan(profile group.Profile, threshold, signers int) Options {
	return Options{Plan: group.Plan{Profile: profile, Threshold: threshold, Signers: signers}}
}

// A Group is the machines of one key, and the network between them. Methods
// that return no error fail the test, and belong on the test's own goroutine.
type Group struct {
	*Network
	// Dealt is the first epoch with all its secrets, for tests that play a member.
	Dealt *group.Dealt

	t       testing.TB
	options Options
	dir     string
	life    context.Context
	client  *Client
	limits  sync.Map // the proposer's *policy.Policy, by a reshare's hash

	mu       sync.Mutex
	machines []*Machine
}

// ballast is never touched. Without it a test's small heap is collected, and given back, all the time.
var ballast = sync.OnceValue(func() []byte { return make([]byte, 128<<20) })

// Run calls test in a new bubble, with a group that has not been started.
func Run(t *testing.T, o Options, test func(*testing.T, *Group)) {
	t.Helper()
	ballast()
	synctest.Test(t, func(t *testing.T) { test(t, New(t, o)) })
}

// New deals a key and writes its homes. It starts no party, so that their files
// can be edited first. Everything stops with the test.
func New(t testing.TB, o Options) *Group {
	t.Helper()
	if o.Params == nil {
		o.Params = mldsa.MLDSA44
	}
	g := &Group{Network: newNetwork(), Dealt: grouptest.DealParams(t, o.Params, o.Plan), t: t, options: o, dir: t.TempDir()}
	var end context.CancelFunc
	g.life, end = context.WithCancel(context.Background())
	t.Cleanup(func() {
		end()
		for _, m := range g.Machines() {
			m.Stop()
		}
		time.Sleep(5 * time.Minute) // the clock stops with the test, so let every timer run out
		if t.Failed() {
			for _, m := range g.Machines() {
				log := m.Log()
				t.Logf("the end of the log of %s:\n%s", m, log[max(0, len(log)-2<<10):])
			}
		}
	})

	peers := config.Addresses{}
	for _, p := range g.Dealt.Manifest.Parties() {
		peers[p] = addressOf(p.String())
	}
	id := grouptest.Identity(t)
	layout := config.Layout{Peers: peers, ExternalMu: o.ExternalMu, Clients: []policy.Client{{Name: "client", Fingerprint: id.Public().Fingerprint()}}}
	for _, secrets := range g.Dealt.Secrets {
		m := g.newMachine(secrets.Party.String())
		m.furnish(g.Dealt.Manifest, secrets, layout)
		g.check(m.applyOptions())
	}
	g.client = g.newClient("client", id, g.Dealt.Manifest, peers)
	return g
}

func addressOf(name string) string { return name + ":7400" }

func (g *Group) check(err error) {
	g.t.Helper()
	if err != nil {
		g.t.Fatal(err)
	}
}

// newMachine makes an empty home with no passphrase, which costs no scrypt.
func (g *Group) newMachine(name string) *Machine {
	g.t.Helper()
	home, err := store.Create(store.Dir(filepath.Join(g.dir, name)), nil)
	g.check(err)
	return g.add(name, home)
}

func (g *Group) add(name string, home *store.Home) *Machine {
	m := &Machine{Name: name, Home: home, group: g}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.machines = append(g.machines, m)
	return m
}

// Machines lists all that the group has ever had, clients and newcomers included.
func (g *Group) Machines() []*Machine {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Clone(g.machines)
}

// Manifest returns the latest manifest that any home has begun.
func (g *Group) Manifest() *group.Manifest {
	latest := g.Dealt.Manifest
	for _, m := range g.Machines() {
		if e, err := m.Home.Current(); err == nil && e.Manifest.Epoch > latest.Epoch {
			latest = e.Manifest
		}
	}
	return latest
}

// Members lists the machines of the latest manifest's parties, in its order.
func (g *Group) Members() []*Machine {
	manifest := g.Manifest()
	var members []*Machine
	for _, p := range manifest.Parties() {
		members = append(members, g.holder(manifest, p))
	}
	return members
}

// Member returns the machine that has a place in the latest manifest. After a
// reshare that may be another than before.
func (g *Group) Member(p group.Party) *Machine { return g.holder(g.Manifest(), p) }

// Signer is Member for signer i, from 1.
func (g *Group) Signer(i int) *Machine { return g.Member(group.Signer(i)) }

// Server is Member for server i, from 1.
func (g *Group) Server(i int) *Machine { return g.Member(group.Server(i)) }

// Coordinator is Member for the coordinator.
func (g *Group) Coordinator() *Machine { return g.Member(group.Coordinator) }

func (g *Group) holder(manifest *group.Manifest, p group.Party) *Machine {
	// A member that lags does not know its place, but its peers have its address.
	for _, m := range g.Machines() {
		e, err := m.Home.Current()
		if err != nil || e.Manifest.Hash() != manifest.Hash() {
			continue
		}
		if e.Party == p {
			return m
		}
		if settings, err := config.Load(m.Home.Path(store.ConfigFile)); err == nil && manifest.Epoch > g.Dealt.Manifest.Epoch {
			if found := g.at(settings.Peers[p]); found != nil {
				return found
			}
		}
	}
	if m := g.at(addressOf(p.String())); m != nil && manifest.Identity(p) != nil {
		return m
	}
	panic(fmt.Sprintf("servicetest: epoch %d has no %s", manifest.Epoch, p))
}

func (g *Group) at(address string) *Machine {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, m := range g.machines {
		if m.Address() == address {
			return m
		}
	}
	return nil
}

// Start starts every member that is not running.
func (g *Group) Start() *Group {
	g.t.Helper()
	for _, m := range g.Members() {
		if m.Node() == nil {
			m.Start()
		}
	}
	return g
}

// Await lets the clock run until holds does, and fails the test after an hour.
func (g *Group) Await(what string, holds func() bool) {
	g.t.Helper()
	end := time.Now().Add(time.Hour)
	for pause := time.Millisecond; !holds(); pause = min(2*pause, time.Second) {
		if time.Now().After(end) {
			g.t.Fatalf("an hour has passed without this: %s", what)
		}
		time.Sleep(pause)
	}
}
