//go:build linux

package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// A frame's second byte is its kind; see docs/protocol/coordinator.md. A request
// goes on with 32 bytes that bind it to μ.
const (
	round2 = iota + 2
	round3
	opening
	stale

	requestHeader = 2 + digest.Size
)

// A tap stands between the coordinator and one signer. The test holds both
// identities, so it sees their frames in the clear, and can change them.
type tap struct {
	coordpb.UnimplementedSignerServer
	nodepb.UnimplementedNodeServer

	signer      int
	own         *group.Identity
	coordinator *group.PublicIdentity
	behind      grpc.ClientConnInterface

	// Each may change a message, wait, or fail to end the call.
	toSigner   atomic.Pointer[func(context.Context, *coordpb.ContributeRequest) error]
	fromSigner atomic.Pointer[func(context.Context, *coordpb.ContributeResponse) error]

	mu      sync.Mutex
	answers map[string]int // for each use of a nonce, how often the signer answered it
}

// newTap must be called before the signer starts.
func newTap(t testing.TB, g *daemontest.Group, i int) *tap {
	t.Helper()
	ln, address := g.Displace(signer(i))
	dialer := transport.TCP{}.Dialer(g.Identity(coordinator), g.Manifest.Hash())
	tp := &tap{signer: i, own: g.Identity(signer(i)), coordinator: g.Manifest.Coordinator, answers: map[string]int{}}
	tp.behind = dialer.Dial(transport.Target{Address: address, Identity: tp.own.Public()})

	server := transport.NewServer(tp, discard, func(transport.Refusal, error) {})
	routes, rule := transport.NewRoutes(g.Manifest.Hash(), "a tap"), transport.Rule{Allow: transport.Coordinator}
	routes.Add(&coordpb.Signer_ServiceDesc, tp, transport.Rules{coordpb.Signer_Contribute_FullMethodName: rule})
	routes.Add(&nodepb.Node_ServiceDesc, tp, transport.Rules{nodepb.Node_Status_FullMethodName: rule, nodepb.Node_Ping_FullMethodName: rule})
	server.SetRoutes(routes)
	go func() { _ = server.Serve(t.Context(), ln, 0) }()
	t.Cleanup(func() {
		dialer.Close()
		tp.mu.Lock()
		defer tp.mu.Unlock()
		for use, n := range tp.answers {
			if n > 1 {
				t.Errorf("signer-%d answered %d times for %s", i, n, use)
			}
		}
	})
	return tp
}

func (tp *tap) Identities() []*group.Identity { return []*group.Identity{tp.own} }

func (tp *tap) Lookup(id *group.PublicIdentity) (transport.Peer, bool) {
	return transport.Peer{Access: transport.Coordinator}, id.Equal(tp.coordinator)
}

func (tp *tap) Status(ctx context.Context, in *nodepb.StatusRequest) (*nodepb.StatusResponse, error) {
	return nodepb.NewNodeClient(tp.behind).Status(ctx, in)
}

func (tp *tap) Ping(ctx context.Context, in *nodepb.PingRequest) (*nodepb.PingResponse, error) {
	return nodepb.NewNodeClient(tp.behind).Ping(ctx, in)
}

func (tp *tap) onRequest(f func(context.Context, *coordpb.ContributeRequest) error) {
	tp.toSigner.Store(&f)
}

func (tp *tap) onReply(f func(context.Context, *coordpb.ContributeResponse) error) {
	tp.fromSigner.Store(&f)
}

func (tp *tap) Contribute(front coordpb.Signer_ContributeServer) error {
	ctx, cancel := context.WithCancel(front.Context())
	defer cancel()
	back, err := coordpb.NewSignerClient(tp.behind).Contribute(ctx)
	if err != nil {
		return err
	}
	var asked atomic.Pointer[[]byte]
	go func() {
		for {
			m, err := front.Recv()
			if errors.Is(err, io.EOF) {
				_ = back.CloseSend()
				return
			}
			if hook := tp.toSigner.Load(); err == nil && hook != nil {
				err = (*hook)(ctx, m)
			}
			if err != nil {
				cancel()
				return
			}
			asked.Store(new(m.GetFrame()))
			_ = back.Send(m)
		}
	}()
	for {
		m, err := back.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil && m.GetFrame() != nil {
			tp.record(*asked.Load(), m.GetFrame())
		}
		if hook := tp.fromSigner.Load(); err == nil && hook != nil {
			err = (*hook)(ctx, m)
		}
		if err == nil {
			err = front.Send(m)
		}
		if err != nil {
			return err
		}
	}
}

// record counts a reply against the nonce that it used: by the signer's
// commitment in round 2, and by the session id in round 3.
func (tp *tap) record(request, reply []byte) {
	var use string
	switch body := request[requestHeader:]; kindOf(reply) {
	case round2:
		t := (len(body) - 1) / (1 + digest.Size) // the set, its commitments, and a count
		own := t + bytes.IndexByte(body[:t], byte(tp.signer))*digest.Size
		use = fmt.Sprintf("the commitment %x", body[own:own+digest.Size])
	case round3:
		use = fmt.Sprintf("the session %x", body[:digest.Size])
	default:
		return
	}
	tp.mu.Lock()
	defer tp.mu.Unlock()
	tp.answers[use]++
}

func kindOf(frame []byte) byte {
	if len(frame) < 2 {
		return 0
	}
	return frame[1]
}
