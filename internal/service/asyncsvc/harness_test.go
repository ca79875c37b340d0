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
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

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
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/asyncpb"
)

// patience bounds a wait on the fake clock, which stands still while anyone
// computes. It is time for retries, and too little for syncEvery or a long poll
// to make up for a wake-up that was lost.
const patience = 10 * time.Second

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
	for end := time.Now().Add(patience); ; time.Sleep(100 * time.Millisecond) {
		if synctest.Wait(); holds() {
			return
		}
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
	client   *asyncclient.Client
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

func (g *testGroup) clientOf(id *group.Identity) *asyncclient.Client {
	return asyncclient.New(g.manifest, g.dialAs(id))
}

// direct calls one server, counted from 0, without a Client's checks.
func (g *testGroup) direct(id *group.Identity, server int) asyncpb.AsyncClient {
	return asyncpb.NewAsyncClient(g.dialAs(id)(servers[server]))
}

func (g *testGroup) dialAs(id *group.Identity) func(group.Party) grpc.ClientConnInterface {
	dialer := g.network.Dialer(id, g.manifest.Hash())
	g.t.Cleanup(dialer.Close)
	return func(p group.Party) grpc.ClientConnInterface {
		return dialer.Dial(transport.Target{Address: p.String(), Identity: g.manifest.Identity(p)})
	}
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
	time.Sleep(time.Millisecond) // no restart is instant, and versions start from the clock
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

// withApprover has a signer come online, and go again.
func (g *testGroup) withApprover(signer int, use func(*Approver)) {
	g.t.Helper()
	env, release := g.env(group.Signer(signer))
	defer release()
	approver, err := NewApprover(env)
	check(g.t, err)
	use(approver)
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
	f.withApprover(signer, func(d *Approver) {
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
	f.withApprover(signer, func(d *Approver) {
		var e *async.Envelope
		if e, err = d.Deny(f.t.Context(), papers, reason); err == nil {
			_, err = d.Client().Deliver(f.t.Context(), e)
		}
	})
	return err
}

func (f filed) state() *asyncclient.State {
	f.t.Helper()
	state, err := f.client.State(f.t.Context(), f.id)
	check(f.t, err)
	return state
}

// stalled waits until both servers can do no more, with the request open.
func (f filed) stalled() *asyncclient.State {
	f.t.Helper()
	eventually(f.t, "the servers need another approval", func() bool {
		standings := f.standings()
		if ending := standings[0].GetEnding(); ending != nil {
			f.t.Fatalf("the request has ended: %v", ending)
		}
		return len(standings) == 2 && proto.Equal(standings[0], standings[1]) && standings[0].GetNeedsApproval()
	})
	return f.state()
}

// standings has the word of each server that answers.
func (f filed) standings() (standings []*asyncpb.Standing) {
	for i := range servers {
		if reply, err := f.direct(f.clients[0], i).Get(f.t.Context(), &asyncpb.GetRequest{Id: f.id[:], StandingOnly: true}); err == nil {
			standings = append(standings, reply.GetStanding())
		}
	}
	return standings
}

// review shows a request as the page does.
func (a *Approver) review(ctx context.Context, id digest.Digest, own *request.Message) (*review.Sheet, error) {
	w, err := a.Inbox().Get(ctx, id)
	if err != nil {
		return nil, err
	}
	return approvals.NewReviewer(a.env, a.Inbox()).Review(ctx, w, own)
}

// ending returns the first ending that the client hears of, once the other server
// has caught up, if it runs.
func (f filed) ending() *asyncclient.State {
	f.t.Helper()
	ctx, cancel := context.WithTimeout(f.t.Context(), patience)
	defer cancel()
	state, err := f.client.Wait(ctx, f.state(), func(*asyncclient.State) {})
	check(f.t, err)
	eventually(f.t, "no server has the request open", func() bool {
		return !slices.ContainsFunc(f.standings(), func(s *asyncpb.Standing) bool { return s.GetEnding() == nil })
	})
	return state
}

// signed waits for the signature, and has the standard library verify it.
func (f filed) signed() *asyncclient.State {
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
