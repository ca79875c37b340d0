package transport

import (
	"context"
	"errors"
	"testing"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// openToStrangers lets strangers call Status, and nothing else.
func (h *host) openToStrangers() {
	routes := NewRoutes(testManifest, "signer-1")
	routes.Add(&nodepb.Node_ServiceDesc, h, Rules{
		nodepb.Node_Status_FullMethodName: {Allow: Anyone | Strangers},
		nodepb.Node_Ping_FullMethodName:   {Allow: Anyone},
	})
	h.server.SetRoutes(routes)
}

func (w *world) stranger(h *host) grpc.ClientConnInterface {
	return w.dialer(newIdentity(w.t)).Dial(Target{Address: h.target.Address, AsStranger: true})
}

func TestAStrangerReachesOnlyWhatIsOpenToIt(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, w *world) {
		h, member := w.host(), newIdentity(t)
		h.openToStrangers()
		h.admit(member, Signers, "signer-2")
		for _, conn := range []grpc.ClientConnInterface{w.stranger(h), w.dialer(member).Dial(Target{Address: h.target.Address, AsStranger: true})} {
			peer := nodepb.NewNodeClient(conn)
			if reply, err := peer.Status(t.Context(), &nodepb.StatusRequest{}); err != nil || reply.GetProblem() != "a stranger" {
				t.Fatalf("got %v, %v", reply, err)
			}
			_, err := peer.Ping(t.Context(), &nodepb.PingRequest{})
			wantError(t, err, nil, "may not call")
		}
		wantError(t, callStatus(t.Context(), w.dialer(newIdentity(t)).Dial(h.target)), ErrUnknownToPeer, "")
	})
}

func TestAFloodOfStrangersLeavesMembersTheirRoom(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, w *world) {
		h, member := w.host(), newIdentity(t)
		h.openToStrangers()
		h.admit(member, Signers, "signer-2")
		entered := make(chan struct{})
		h.change(func() {
			h.status = func(ctx context.Context) error {
				if PeerOf(ctx).Access != Strangers {
					return errors.New("served")
				}
				entered <- struct{}{}
				<-ctx.Done()
				return ctx.Err()
			}
		})
		early := w.dialer(member).Dial(h.target)
		wantError(t, callStatus(t.Context(), early), nil, "served")

		// Each stranger has a new identity, and holds its call open if it gets in.
		held := 0
		for range 2 * maxStrangerConns {
			conn, ended := w.stranger(h), make(chan error, 1)
			go func() { ended <- callStatus(t.Context(), conn) }()
			select {
			case <-entered:
				held++
			case err := <-ended:
				wantError(t, err, nil, "")
			}
			h.server.strangers.quota.mu.Lock()
			open := h.server.strangers.quota.open
			h.server.strangers.quota.mu.Unlock()
			if open > maxStrangerCalls {
				t.Fatalf("%d strangers' calls are open", open)
			}
		}
		if held < maxStrangerCalls || h.refusedFor(RefusedLimit) == 0 {
			t.Errorf("%d strangers got in, and %d were refused", held, h.refusedFor(RefusedLimit))
		}
		for _, conn := range []grpc.ClientConnInterface{early, w.dialer(member).Dial(h.target), w.client(h)} {
			wantError(t, callStatus(t.Context(), conn), nil, "served")
		}
		h.server.mu.Lock()
		defer h.server.mu.Unlock()
		h.server.strangers.mu.Lock()
		defer h.server.strangers.mu.Unlock()
		if conns, quotas := len(h.server.strangers.conns), len(h.server.quotas); conns > maxStrangerConns || quotas > 2 {
			t.Errorf("the server keeps %d strangers' connections, and %d quotas", conns, quotas)
		}
	})
}

func TestAStrangerPaysForCallsWithHandshakes(t *testing.T) {
	w := tcpWorld(t)
	conn := w.stranger(w.host())
	for range callsPerHandshake {
		wantError(t, callStatus(t.Context(), conn), nil, "may not call")
	}
	wantError(t, callStatus(t.Context(), conn), ErrUnavailable, "")
}
