package asyncsvc

import (
	"context"
	"crypto/mldsa"
	"errors"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	arith "github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

// patience bounds waits that should be short, on a machine that may be busy.
const patience = 3 * time.Minute

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// refused requires an error that gives the reason. Over a call only its text survives.
func refused(t testing.TB, err, reason error) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), reason.Error()) {
		t.Fatalf("got %v, want: %v", err, reason)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// A testGroup is two server daemons with homes on disk, on a network in memory.
// Signers exist only while a test uses them.
type testGroup struct {
	t        testing.TB
	dealt    *group.Dealt
	manifest *group.Manifest
	network  *transport.Memory
	clients  [2]*group.Identity
	client   *Client
	pool     config.Pool

	mu      sync.Mutex
	homes   map[group.Party]*store.Home
	serving map[string]*transport.Server
	servers [2]*server
	stops   [2]func()
}

// newGroup starts both servers with no pool. ML-DSA-44 is the cheapest to sign with.
func newGroup(t testing.TB, threshold, signers int) *testGroup {
	t.Helper()
	g := dealGroup(t, arith.MLDSA44, threshold, signers)
	g.start(0)
	g.start(1)
	return g
}

func dealGroup(t testing.TB, p *arith.Params, threshold, signers int) *testGroup {
	t.Helper()
	g := &testGroup{
		t: t, pool: config.Pool{Attempts: -1},
		dealt:   grouptest.DealParams(t, p, group.Plan{Profile: group.ProfileAsync, Threshold: threshold, Signers: signers, ExternalMu: true}),
		clients: [2]*group.Identity{grouptest.Identity(t), grouptest.Identity(t)},
		homes:   map[group.Party]*store.Home{}, serving: map[string]*transport.Server{},
	}
	g.manifest = g.dealt.Manifest
	g.network = &transport.Memory{Resolve: func(address string) (*transport.Server, error) {
		g.mu.Lock()
		defer g.mu.Unlock()
		if s := g.serving[address]; s != nil {
			return s, nil
		}
		return nil, errors.New("it is down")
	}}
	g.client = g.clientOf(g.clients[0])
	return g
}

func (g *testGroup) clientOf(id *group.Identity) *Client {
	dialer := g.network.Dialer(id, g.manifest.Hash())
	g.t.Cleanup(dialer.Close)
	return NewClient(g.manifest, func(p group.Party) grpc.ClientConnInterface {
		return dialer.Dial(transport.Target{Address: p.String(), Identity: g.manifest.Identity(p)})
	})
}

func (g *testGroup) home(p group.Party) *store.Home {
	g.t.Helper()
	if g.homes[p] == nil {
		home, err := store.Create(store.Dir(g.t.TempDir()), nil)
		check(g.t, err)
		check(g.t, os.WriteFile(home.Path(store.PolicyFile), policy.Default(true,
			policy.Client{Name: "releases", Fingerprint: g.clients[0].Public().Fingerprint()},
			policy.Client{Name: "other", Fingerprint: g.clients[1].Public().Fingerprint()}), 0o600))
		g.homes[p] = home
	}
	return g.homes[p]
}

func (g *testGroup) editPolicy(p group.Party, old, replacement string) {
	g.t.Helper()
	home := g.home(p)
	text, err := home.ReadFile(store.PolicyFile)
	check(g.t, err)
	if !strings.Contains(string(text), old) {
		g.t.Fatalf("the policy has no %q", old)
	}
	check(g.t, home.WriteFile(store.PolicyFile, []byte(strings.Replace(string(text), old, replacement, 1))))
}

type directory struct {
	env *party.Env
}

func (d directory) Identities() []*group.Identity { return []*group.Identity{d.env.Identity} }

func (d directory) Lookup(id *group.PublicIdentity) (transport.Peer, bool) {
	if p, ok := d.env.Manifest.Find(id.Fingerprint()); ok {
		return transport.Peer{Access: transport.AccessOf(p.Role), Party: p, Name: p.String()}, true
	}
	// Any other identity gets in, so that the service's own checks are tested.
	return transport.Peer{Access: transport.Clients, Party: group.Client, Name: "client"}, true
}

func (g *testGroup) env(p group.Party) (env *party.Env, release func()) {
	g.t.Helper()
	home, secrets := g.home(p), g.dealt.Of(p)
	host := &party.Host{Home: home, Log: slog.New(slog.DiscardHandler), Network: g.network, Daemon: true}
	var err error
	host.Policy, err = policy.Open(home.Path(store.PolicyFile))
	check(g.t, err)
	host.Audit, err = audit.Open(home.Path(store.AuditFile))
	check(g.t, err)
	env = &party.Env{
		Host: host, Manifest: g.manifest, Party: p, Identity: secrets.Identity, Share: secrets.Share,
		Config:  &config.Config{Pool: g.pool, Peers: config.Addresses{servers[0]: servers[0].String(), servers[1]: servers[1].String()}},
		Metrics: prometheus.NewRegistry(), Dialer: g.network.Dialer(secrets.Identity, g.manifest.Hash()),
	}
	host.Server = transport.NewServer(directory{env}, host.Log, func(transport.Refusal, error) {})
	release = sync.OnceFunc(func() {
		env.Dialer.Close()
		check(g.t, host.Audit.Close())
	})
	g.t.Cleanup(release)
	return env, release
}

// start starts a server, counted from 0, from what its home holds.
func (g *testGroup) start(i int) {
	g.t.Helper()
	g.startWith(i, (*server).Run)
}

func (g *testGroup) startWith(i int, run func(*server, context.Context) error) {
	g.t.Helper()
	env, release := g.env(servers[i])
	s, err := newServer(env)
	check(g.t, err)
	routes := transport.NewRoutes(g.manifest.Hash(), env.Party.String())
	s.Register(routes)
	env.Server.SetRoutes(routes)
	serve := func(server *transport.Server) {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.serving[env.Party.String()] = server
	}
	serve(env.Server)
	stop := background(g.t, func(ctx context.Context) error { return run(s, ctx) })
	g.servers[i], g.stops[i] = s, sync.OnceFunc(func() {
		serve(nil)
		drained := routes.Retire()
		stop()
		<-drained
		release()
	})
	g.t.Cleanup(g.stops[i])
}

func (g *testGroup) stop(i int) { g.stops[i]() }

func (g *testGroup) restart(i int) {
	g.t.Helper()
	g.stop(i)
	g.start(i)
}

func background(t testing.TB, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(stop)
	return stop
}

// A filed request is open on both servers.
type filed struct {
	*testGroup
	id      digest.Digest
	request *request.Request
	message []byte
}

func (g *testGroup) request(job request.Input, window time.Duration) *request.Request {
	g.t.Helper()
	r, err := request.New(g.t.Context(), g.manifest, g.clients[0], job, window)
	check(g.t, err)
	return r
}

func (g *testGroup) file(message string) filed {
	g.t.Helper()
	return g.fileFor(message, time.Hour)
}

func (g *testGroup) fileFor(message string, window time.Duration) filed {
	g.t.Helper()
	job := request.Input{Message: request.Bytes([]byte(message)), Context: "test", Reason: "because"}
	r := g.request(job, window)
	check(g.t, g.client.File(g.t.Context(), r, job.Message))
	return filed{g, r.Hash(), r, []byte(message)}
}

// withDesk has a signer come online, and go again.
func (g *testGroup) withDesk(signer int, use func(*Desk)) {
	g.t.Helper()
	env, release := g.env(group.Signer(signer))
	defer release()
	desk, err := NewDesk(env)
	check(g.t, err)
	use(desk)
}

func (f filed) papers() *async.Papers {
	f.t.Helper()
	papers, _, err := f.client.Papers(f.t.Context(), f.id, true)
	check(f.t, err)
	return papers
}

// approval is a signer's approval, not yet delivered.
func (f filed) approval(signer int) (e *async.Envelope) {
	f.t.Helper()
	f.withDesk(signer, func(d *Desk) {
		papers, _, err := d.Client().Papers(f.t.Context(), f.id, true)
		check(f.t, err)
		e, err = d.Approve(f.t.Context(), papers, nil)
		check(f.t, err)
	})
	return e
}

func (f filed) deliver(e *async.Envelope) error {
	_, err := f.client.Deliver(f.t.Context(), e)
	return err
}

func (f filed) approve(signers ...int) {
	f.t.Helper()
	for _, i := range signers {
		check(f.t, f.deliver(f.approval(i)))
	}
}

func (f filed) deny(signer int, reason string) (err error) {
	f.t.Helper()
	papers := f.papers()
	f.withDesk(signer, func(d *Desk) {
		var e *async.Envelope
		if e, err = d.Deny(f.t.Context(), papers, reason); err == nil {
			_, err = d.Client().Deliver(f.t.Context(), e)
		}
	})
	return err
}

func (f filed) state() *State {
	f.t.Helper()
	state, err := f.client.State(f.t.Context(), f.id)
	check(f.t, err)
	return state
}

// stalled waits until both servers can do no more, with the request open.
func (f filed) stalled() *State {
	f.t.Helper()
	var accounts []account
	eventually(f.t, "the servers need another approval", func() bool {
		var err error
		accounts, err = f.client.accounts(f.t.Context(), f.id)
		check(f.t, err)
		if outcome := accounts[0].Outcome; outcome != "open" {
			f.t.Fatalf("the request is %s", outcome)
		}
		return len(accounts) == 2 && accounts[0].rank() == accounts[1].rank() &&
			accounts[0].standing.GetNeedsApproval() && accounts[1].standing.GetNeedsApproval()
	})
	return accounts[0].State
}

// ending returns the first ending that the client hears of, once the other server
// has caught up, if it runs.
func (f filed) ending() *State {
	f.t.Helper()
	ctx, cancel := context.WithTimeout(f.t.Context(), patience)
	defer cancel()
	state, err := f.client.Wait(ctx, f.state(), func(*State) {})
	check(f.t, err)
	eventually(f.t, "no server has the request open", func() bool {
		accounts, err := f.client.accounts(ctx, f.id)
		check(f.t, err)
		return !slices.ContainsFunc(accounts, func(a account) bool { return a.Outcome == "open" })
	})
	return state
}

// signed waits for the signature, and has the standard library verify it.
func (f filed) signed() *State {
	f.t.Helper()
	state := f.ending()
	check(f.t, state.Err())
	check(f.t, mldsa.Verify(f.manifest.Key.Std(), f.message, state.Signature, &mldsa.Options{Context: f.request.Context}))
	return state
}

// shift moves a signer's share along the kernel of [A | I], which keeps its t_i.
func (g *testGroup) shift(signer int) {
	d := g.manifest.Params().NewSecret()
	d.S1[0][0] = 1
	arith.Sub(d.S2, d.S2, g.manifest.Key.Image(d))
	g.dealt.Of(group.Signer(signer)).Share.Secret.AddScaled(d, 1)
}
