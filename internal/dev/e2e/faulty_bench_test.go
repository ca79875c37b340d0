//go:build linux

package e2e

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/dev/e2e/relay"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/quorum"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// A misbehaviour starts one signer of a group, and returns what makes it faulty.
type misbehaviour func(b *testing.B, g *daemontest.Group, p group.Party) (begin func())

// BenchmarkFaultySigner times the first request that meets a faulty signer, in a new
// 2-of-3 group of profile mpc at default settings. That includes the start of a
// pairwise run, and all its preprocessing. Signer 1 is the host that the client asks
// first, and leads the runs. The wait is the part of that time before the set that
// signs is at work, and a signer that is down shows the rest. Run it with -benchtime 10x.
func BenchmarkFaultySigner(b *testing.B) {
	for _, c := range []struct {
		name   string
		faulty []int
		start  misbehaviour
	}{
		{"is-down", []int{2}, func(*testing.B, *daemontest.Group, group.Party) func() { return func() {} }},
		{"policy-hangs", []int{1, 2}, policyHangs},
		{"admits-and-says-nothing", []int{1, 2}, impostor{}.start},
		{"claims-no-quorum", []int{1}, impostor{lies: true}.start},
		{"cannot-call", []int{1, 2}, cannotCall},
		{"stalls-in-the-run", []int{1, 2}, stallsInTheRun},
	} {
		for _, i := range c.faulty {
			b.Run(c.name+"/"+signer(i).String(), func(b *testing.B) {
				var times, waits []time.Duration
				for b.Loop() {
					g := daemontest.Keygen(b, group.ProfileMPC, 2, 3)
					well := slices.Delete(quorum.First(3).Parties(), i-1, i)
					begin := c.start(b, g, signer(i))
					asker := g.Start(well...).Client()
					time.Sleep(3 * time.Second) // for the majority's run, if it can start
					begin()
					took, wait := timeRequest(b, asker)
					times, waits = append(times, took), append(waits, wait)
					for _, p := range g.Manifest.Parties() {
						if d := g.Daemon(p); d != nil {
							d.Kill()
						}
					}
				}
				slices.Sort(times)
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(times[len(times)/2].Seconds(), "s-median")
				b.ReportMetric(times[len(times)-1].Seconds(), "s-slowest")
				b.ReportMetric(slices.Max(waits).Seconds(), "s-longest-wait")
			})
		}
	}
}

// timeRequest returns how long a request took, and when the client first heard of the set that signed.
func timeRequest(b *testing.B, c *client.Client) (took, wait time.Duration) {
	began := time.Now()
	var stages []string
	var heard []time.Duration
	result, err := c.Sign(b.Context(), request.Input{Message: request.Bytes([]byte("release 1.0"))}, client.Options{
		Progress: func(p party.Progress) { stages, heard = append(stages, p.Stage), append(heard, time.Since(began)) },
	})
	must(b, err)
	took = time.Since(began)
	set := fmt.Sprintf("signers %s ", quorum.Of(result.Signers...))
	if k := slices.IndexFunc(stages, func(stage string) bool { return strings.HasPrefix(stage, set) }); k >= 0 {
		return took, heard[k]
	}
	return took, took
}

func policyHangs(_ *testing.B, g *daemontest.Group, p group.Party) func() {
	g.Start(p)
	// The program ends when the daemon has gone, and reads none of the message.
	return func() {
		g.Edit(p, store.PolicyFile, "[sign]", "[sign]\n"+`command = ["/bin/sh", "-c", "while kill -0 $PPID; do sleep 1; done"]`)
	}
}

// cannotCall gives the signer addresses for its peers at which nothing is passed on.
func cannotCall(b *testing.B, g *daemontest.Group, p group.Party) func() {
	peers := config.Addresses{p: g.Address(p)}
	for _, peer := range g.Manifest.Parties() {
		if peer != p {
			ln, err := net.Listen("tcp", "127.0.0.1:0")
			must(b, err)
			r := relay.New(ln, g.Address(peer), 0)
			r.Cut(true)
			b.Cleanup(r.Close)
			peers[peer] = ln.Addr().String()
		}
	}
	must(b, config.SetAddresses(g.Unlock(p), g.Address(p), peers))
	g.Start(p)
	return func() {}
}

// stallsInTheRun runs the signer in this process. It does all else well, but stops
// sending on the links that it has opened, which are those to later signers.
func stallsInTheRun(b *testing.B, g *daemontest.Group, p group.Party) func() {
	network := &stallingNetwork{}
	listener, err := network.Listen(b.Context(), g.Address(p))
	must(b, err)
	n, err := node.Open(g.Unlock(p), node.Options{Log: discard, Network: network})
	must(b, err)
	served := make(chan error)
	go func() { served <- n.Serve(b.Context(), listener) }()
	b.Cleanup(func() { _, _ = <-served, n.Close() })
	return func() { network.stalled.Store(true) }
}

type stallingNetwork struct {
	transport.TCP
	stalled atomic.Bool
}

func (n *stallingNetwork) Dialer(id *group.Identity, manifest digest.Digest) transport.Dialer {
	return stallingDialer{n.TCP.Dialer(id, manifest), &n.stalled}
}

type stallingDialer struct {
	transport.Dialer
	stalled *atomic.Bool
}

func (d stallingDialer) Join(ctx context.Context, t transport.Target, session digest.Digest) (link.Conn, error) {
	conn, err := d.Dialer.Join(ctx, t, session)
	if err != nil {
		return nil, err
	}
	return stallingConn{conn, d.stalled}, nil
}

type stallingConn struct {
	link.Conn
	stalled *atomic.Bool
}

func (c stallingConn) Send(ctx context.Context, frame []byte) error {
	if c.stalled.Load() {
		return nil
	}
	return c.Conn.Send(ctx, frame)
}

// An impostor holds a signer's identity. It answers pings and admits every request,
// and says no more; or as a host it lies that there is no quorum.
type impostor struct {
	mpcpb.UnimplementedMPCServer
	nodepb.UnimplementedNodeServer
	nodepb.UnimplementedSigningServer
	lies bool
	own  *group.Identity
}

func (im impostor) start(b *testing.B, g *daemontest.Group, p group.Party) func() {
	im.own = g.Identity(p)
	ln, err := net.Listen("tcp", g.Address(p))
	must(b, err)
	server := transport.NewServer(im, discard, func(transport.Refusal, error) {})
	routes, rule := transport.NewRoutes(g.Manifest.Hash(), "an impostor"), transport.Rule{Allow: transport.Signers}
	routes.Add(&mpcpb.MPC_ServiceDesc, im, transport.Rules{mpcpb.MPC_Admit_FullMethodName: rule, mpcpb.MPC_Join_FullMethodName: rule})
	routes.Add(&nodepb.Node_ServiceDesc, im, transport.Rules{nodepb.Node_Status_FullMethodName: rule, nodepb.Node_Ping_FullMethodName: rule})
	routes.Add(&nodepb.Signing_ServiceDesc, im, transport.Rules{nodepb.Signing_Sign_FullMethodName: rule})
	server.SetRoutes(routes)
	go func() { _ = server.Serve(b.Context(), ln, 0) }()
	return func() {}
}

func (im impostor) Identities() []*group.Identity { return []*group.Identity{im.own} }

func (impostor) Lookup(*group.PublicIdentity) (transport.Peer, bool) {
	return transport.Peer{Access: transport.Signers}, true
}

func (impostor) Ping(context.Context, *nodepb.PingRequest) (*nodepb.PingResponse, error) {
	return new(nodepb.PingResponse), nil
}

func (impostor) Admit(stream mpcpb.MPC_AdmitServer) error {
	admitted := &mpcpb.AdmitResponse_Admitted_{Admitted: &mpcpb.AdmitResponse_Admitted{Majority: true}}
	err := stream.Send(&mpcpb.AdmitResponse{Step: admitted})
	for err == nil {
		_, err = stream.Recv()
	}
	return err
}

func (impostor) Join(ctx context.Context, _ *mpcpb.JoinRequest) (*mpcpb.JoinResponse, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func (im impostor) Sign(stream nodepb.Signing_SignServer) error {
	if !im.lies {
		<-stream.Context().Done()
	}
	return transport.ErrNoQuorum
}
