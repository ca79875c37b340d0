package asyncsvc_test

import (
	"context"
	"crypto/mldsa"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/protocol/async"
	"github.com/quorate/quorate/internal/service/approvals"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/asyncsvc"
	"github.com/quorate/quorate/internal/service/servicetest"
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

// A testGroup is a servicetest.Group as these tests use it. A signer's daemon runs
// only where a test starts it. Servers are counted from 0.
type testGroup struct {
	*servicetest.Group
	t        testing.TB
	manifest *group.Manifest
	client   *asyncclient.Client
	machines map[string]*servicetest.Machine
}

var servers = asyncclient.Servers

func plan(threshold, signers int) servicetest.Options {
	o := servicetest.Plan(group.ProfileAsync, threshold, signers)
	o.ExternalMu = true
	return o
}

// newGroup starts both servers, with no pool.
func newGroup(t testing.TB, threshold, signers int) *testGroup {
	t.Helper()
	return startGroup(t, plan(threshold, signers))
}

func startGroup(t testing.TB, o servicetest.Options) *testGroup {
	t.Helper()
	g := &testGroup{Group: servicetest.New(t, o), t: t, machines: map[string]*servicetest.Machine{}}
	for _, m := range g.Machines() {
		g.machines[m.Name] = m
	}
	g.manifest, g.client = g.Dealt.Manifest, clientOf(g.Client())
	g.start(0)
	g.start(1)
	return g
}

func clientOf(c *servicetest.Client) *asyncclient.Client {
	return asyncclient.New(c.Manifest(), c.Session().Dial)
}

func (g *testGroup) machine(p group.Party) *servicetest.Machine { return g.machines[p.String()] }
func (g *testGroup) disk(server int) asyncsvc.Disk {
	return asyncsvc.Disk{Home: g.machine(servers[server]).Home}
}
func (g *testGroup) start(server int) { g.machine(servers[server]).Start() }
func (g *testGroup) stop(server int)  { g.machine(servers[server]).Stop() }

func (g *testGroup) restart(server int) {
	g.t.Helper()
	g.stop(server)
	time.Sleep(time.Millisecond) // no restart is instant, and versions start from the clock
	g.start(server)
}

// direct calls one server, without a Client's checks.
func (g *testGroup) direct(from *servicetest.Machine, server int) asyncpb.AsyncClient {
	return asyncpb.NewAsyncClient(from.Dial(g.machine(servers[server])))
}

func (g *testGroup) openOn(server int) int {
	return int(g.machine(servers[server]).Metric("quorate_async_open_requests"))
}

// puppet stops server 1, and takes its place.
func (g *testGroup) puppet() asyncsvc.Puppet {
	g.t.Helper()
	m := g.machine(servers[0])
	links := m.Node().Server()
	m.Stop()
	env := m.Env()
	env.Server = links
	p, err := asyncsvc.NewPuppet(env)
	check(g.t, err)
	return p
}

// resign has the client sign a request that a test has changed.
func (g *testGroup) resign(r *request.Request) {
	g.t.Helper()
	var err error
	r.Signature, err = g.Client().Session().Identity.Sign("request/sign", r.Hash())
	check(g.t, err)
}

// A filing is a request that is open on both servers.
type filing struct {
	*testGroup
	id      digest.Digest
	request *request.Request
	message []byte
}

func (g *testGroup) request(job request.Input, window time.Duration) *request.Request {
	g.t.Helper()
	r, err := request.New(g.t.Context(), g.manifest, g.Client().Session().Identity, job, window)
	check(g.t, err)
	return r
}

func (g *testGroup) file(message string) filing {
	g.t.Helper()
	return g.fileFor(message, time.Hour)
}

func (g *testGroup) fileFor(message string, window time.Duration) filing {
	g.t.Helper()
	job := request.Input{Message: request.Bytes([]byte(message)), Context: "test", Reason: "because"}
	r := g.request(job, window)
	check(g.t, g.client.File(g.t.Context(), r, job.Message))
	return filing{g, r.Hash(), r, []byte(message)}
}

// approver is a signer as its operator's commands have it.
func (g *testGroup) approver(signer int) *asyncsvc.Approver {
	g.t.Helper()
	a, err := asyncsvc.NewApprover(g.machine(group.Signer(signer)).Env())
	check(g.t, err)
	return a
}

func (g *testGroup) reviewer(signer int) *approvals.Reviewer {
	g.t.Helper()
	return approvals.NewReviewer(g.machine(group.Signer(signer)).Env(), g.approver(signer).Inbox())
}

func (f filing) papers() *async.Papers {
	f.t.Helper()
	papers, _, err := f.client.Papers(f.t.Context(), f.id, true)
	check(f.t, err)
	return papers
}

// approval is a signer's approval, not yet delivered.
func (f filing) approval(signer int) *async.Envelope {
	f.t.Helper()
	a := f.approver(signer)
	papers, _, err := a.Client().Papers(f.t.Context(), f.id, true)
	check(f.t, err)
	e, err := a.Approve(f.t.Context(), papers, nil)
	check(f.t, err)
	return e
}

func (f filing) deliver(e *async.Envelope) error {
	_, err := f.client.Deliver(f.t.Context(), e)
	return err
}

func (f filing) approve(signers ...int) {
	f.t.Helper()
	for _, i := range signers {
		check(f.t, f.deliver(f.approval(i)))
	}
}

func (f filing) deny(signer int, reason string) error {
	f.t.Helper()
	return f.approver(signer).Inbox().Deny(f.t.Context(), f.id, reason)
}

func (f filing) state() *filed.State {
	f.t.Helper()
	state, err := f.client.State(f.t.Context(), f.id)
	check(f.t, err)
	return state
}

// stalled waits until both servers can do no more, with the request open.
func (f filing) stalled() *filed.State {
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
func (f filing) standings() (standings []*asyncpb.Standing) {
	for i := range servers {
		if reply, err := asyncpb.NewAsyncClient(f.Client().Session().Dial(servers[i])).Get(f.t.Context(), &asyncpb.GetRequest{Id: f.id[:], StandingOnly: true}); err == nil {
			standings = append(standings, reply.GetStanding())
		}
	}
	return standings
}

// review shows the request to a signer.
func (f filing) review(signer int, own *request.Message) (*review.Sheet, error) {
	f.t.Helper()
	w, err := f.approver(signer).Inbox().Get(f.t.Context(), f.id)
	check(f.t, err)
	return f.reviewer(signer).Review(f.t.Context(), w, own)
}

// ending returns the first ending that the client hears of, once the other server
// has caught up, if it runs.
func (f filing) ending() *filed.State {
	f.t.Helper()
	ctx, cancel := context.WithTimeout(f.t.Context(), patience)
	defer cancel()
	state, err := f.client.Wait(ctx, f.state(), func(*filed.State) {})
	check(f.t, err)
	eventually(f.t, "no server has the request open", func() bool {
		return !slices.ContainsFunc(f.standings(), func(s *asyncpb.Standing) bool { return s.GetEnding() == nil })
	})
	return state
}

// signed waits for the signature, and has the standard library verify it.
func (f filing) signed() *filed.State {
	f.t.Helper()
	state := f.ending()
	check(f.t, state.Err())
	check(f.t, mldsa.Verify(f.manifest.Key.Std(), f.message, state.Signature, &mldsa.Options{Context: f.request.Context}))
	return state
}
