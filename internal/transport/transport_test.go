package transport

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

var testManifest = digest.Of("test manifest")

func newIdentity(t testing.TB) *group.Identity {
	t.Helper()
	id, err := group.NewIdentity()
	if err != nil {
		t.Fatal(err)
	}
	return id
}

// A host is a Server with its directory and a service whose answers the test sets.
type host struct {
	nodepb.UnimplementedNodeServer
	nodepb.UnimplementedSigningServer

	server *Server
	target Target
	stop   func()

	mu       sync.Mutex
	ids      []*group.Identity
	known    map[digest.Digest]Peer
	refusals map[Refusal]int
	status   func(context.Context) error
	sign     func(nodepb.Signing_SignServer) error
}

func (h *host) Identities() []*group.Identity {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.ids
}

func (h *host) Lookup(id *group.PublicIdentity) (Peer, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	peer, ok := h.known[id.Fingerprint()]
	return peer, ok
}

func (h *host) change(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f()
}

func (h *host) admit(id *group.Identity, access Access, name string) {
	h.change(func() { h.known[id.Public().Fingerprint()] = Peer{Access: access, Name: name} })
}

func (h *host) refusedFor(why Refusal) (n int) {
	h.change(func() { n = h.refusals[why] })
	return n
}

func (h *host) Status(ctx context.Context, _ *nodepb.StatusRequest) (*nodepb.StatusResponse, error) {
	var status func(context.Context) error
	h.change(func() { status = h.status })
	if status != nil {
		return nil, status(ctx)
	}
	return &nodepb.StatusResponse{Problem: PeerOf(ctx).Name}, nil
}

func (h *host) Sign(stream nodepb.Signing_SignServer) error {
	var sign func(nodepb.Signing_SignServer) error
	h.change(func() { sign = h.sign })
	return sign(stream)
}

// A world is a network with hosts on it.
type world struct {
	t        *testing.T
	network  Network
	servers  sync.Map
	patience time.Duration
}

func tcpWorld(t *testing.T) *world { return &world{t: t, network: TCP{}, patience: Patience} }

func onBothNetworks(t *testing.T, test func(*testing.T, *world)) {
	t.Run("tcp", func(t *testing.T) { test(t, tcpWorld(t)) })
	t.Run("memory", func(t *testing.T) {
		w := &world{t: t, patience: Patience}
		w.network = &Memory{Resolve: func(address string) (*Server, error) {
			if s, ok := w.servers.Load(address); ok {
				return s.(*Server), nil
			}
			return nil, errors.New("no such home")
		}}
		test(t, w)
	})
}

func (w *world) host() *host {
	id := newIdentity(w.t)
	h := &host{ids: []*group.Identity{id}, known: map[digest.Digest]Peer{}, refusals: map[Refusal]int{}}
	h.server = NewServer(h, slog.New(slog.DiscardHandler), func(why Refusal, _ error) { h.change(func() { h.refusals[why]++ }) })
	h.server.patience, h.server.Lean = w.patience, true
	routes := NewRoutes(testManifest, "signer-1 of profile mpc, in epoch 1")
	routes.Add(&nodepb.Node_ServiceDesc, h, Rules{nodepb.Node_Status_FullMethodName: {Allow: Clients | Signers}})
	routes.Add(&nodepb.Signing_ServiceDesc, h, Rules{nodepb.Signing_Sign_FullMethodName: {Allow: Clients, Idle: w.patience}})
	h.server.SetRoutes(routes)
	h.target = Target{Address: id.Public().String(), Identity: id.Public()}

	if _, inMemory := w.network.(*Memory); inMemory {
		w.servers.Store(h.target.Address, h.server)
		h.stop = func() { w.servers.Delete(h.target.Address) }
		return h
	}
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		w.t.Fatal(err)
	}
	h.target.Address = ln.Addr().String()
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- h.server.Serve(ctx, ln, 5*time.Second) }()
	h.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			w.t.Error(err)
		}
	})
	w.t.Cleanup(h.stop)
	return h
}

func (w *world) dialer(id *group.Identity) Dialer {
	d := w.network.Dialer(id, testManifest)
	w.t.Cleanup(d.Close)
	return d
}

// client returns the connection of a new client of h.
func (w *world) client(h *host) grpc.ClientConnInterface {
	id := newIdentity(w.t)
	h.admit(id, Clients, "alice")
	return w.dialer(id).Dial(h.target)
}

func callStatus(ctx context.Context, conn grpc.ClientConnInterface) error {
	_, err := nodepb.NewNodeClient(conn).Status(ctx, &nodepb.StatusRequest{})
	return err
}

func wantError(t *testing.T, err, kind error, text string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v; want kind %v with %q", err, kind, text)
	}
}

func TestHandlerKnowsItsCaller(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, w *world) {
		reply, err := nodepb.NewNodeClient(w.client(w.host())).Status(t.Context(), &nodepb.StatusRequest{})
		if err != nil || reply.GetProblem() != "alice" {
			t.Fatalf("got %v, %v", reply, err)
		}
	})
}

func TestUnknownIdentityIsRefused(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, w *world) {
		h := w.host()
		wantError(t, callStatus(t.Context(), w.dialer(newIdentity(t)).Dial(h.target)), ErrUnknownToPeer, "revoked")
	})
}

func TestCallDoesNotFailOnAnEarlierAttempt(t *testing.T) {
	w := tcpWorld(t)
	h, id := w.host(), newIdentity(t)
	conn := w.dialer(id).Dial(h.target)
	wantError(t, callStatus(t.Context(), conn), ErrUnknownToPeer, "")
	h.admit(id, Clients, "alice")
	if err := callStatus(t.Context(), conn); err != nil {
		t.Fatal(err)
	}
}

func TestServerIsPinned(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, w *world) {
		h, id, second := w.host(), newIdentity(t), newIdentity(t)
		h.admit(id, Clients, "alice")
		target := Target{Address: h.target.Address, Identity: second.Public()}
		wantError(t, callStatus(t.Context(), w.dialer(id).Dial(target)), ErrWrongIdentity, "")

		h.change(func() { h.ids = append(h.ids, second) })
		for _, target := range []Target{target, h.target, {Address: h.target.Address}} {
			if err := callStatus(t.Context(), w.dialer(id).Dial(target)); err != nil {
				t.Errorf("pin %v: %v", target.Identity, err)
			}
		}
	})
}

func TestWrongRoleEpochOrProfile(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, w *world) {
		h, id := w.host(), newIdentity(t)
		for _, access := range []Access{Coordinator, Servers, Guests, Retired} {
			h.admit(id, access, "bob")
			wantError(t, callStatus(t.Context(), w.dialer(id).Dial(h.target)), fault.ErrRefused, "the role of bob may not call")
		}
		h.admit(id, Signers, "bob")
		behind := w.network.Dialer(id, digest.Of("older manifest"))
		defer behind.Close()
		wantError(t, callStatus(t.Context(), behind.Dial(h.target)), ErrWrongEpoch, "in epoch 1")

		err := w.dialer(id).Dial(h.target).Invoke(t.Context(), "/quorate.v1.Other/Call", &nodepb.StatusRequest{}, &nodepb.StatusResponse{})
		wantError(t, err, fault.ErrRefused, "profile mpc")
	})
}

func TestErrorsKeepTheirKind(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, w *world) {
		h := w.host()
		conn := w.client(h)
		for _, c := range []struct {
			sent, kind error
			text       string
		}{
			{fault.Input(errors.New("bad")), fault.ErrInput, "bad"},
			{fault.Refused(fault.Input(errors.New("no"))), fault.ErrRefused, "no"},
			{Busy("later"), ErrBusy, "later"},
			{fmt.Errorf("signer-2: %w", Unavailable("down")), nil, "signer-2: down"},
			{errors.New("a\x1b[2Jb"), nil, "[2Jb"},
		} {
			h.change(func() { h.status = func(context.Context) error { return c.sent } })
			err := callStatus(t.Context(), conn)
			wantError(t, err, c.kind, c.text)
			if errors.Is(err, ErrUnavailable) || strings.Contains(err.Error(), "\x1b") {
				t.Errorf("%q arrived as %q", c.sent, err)
			}
		}
		h.change(func() { h.status = func(context.Context) error { panic("secret") } })
		wantError(t, callStatus(t.Context(), conn), nil, "internal error")
	})
}

func TestDownPartyIsUnavailable(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, w *world) {
		h := w.host()
		conn := w.client(h)
		h.stop()
		wantError(t, callStatus(t.Context(), conn), ErrUnavailable, "")
	})
}

func TestDrippingCallIsCut(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, w *world) {
		w.patience = 500 * time.Millisecond
		h := w.host()
		h.change(func() {
			h.sign = func(s nodepb.Signing_SignServer) error {
				for {
					if _, err := s.Recv(); err != nil {
						return err
					}
				}
			}
		})
		conn := w.client(h)
		for sent := range 2 {
			stream, err := nodepb.NewSigningClient(conn).Sign(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			for range sent {
				_ = stream.Send(&nodepb.SignRequest{})
			}
			_, err = stream.Recv()
			wantError(t, err, context.DeadlineExceeded, "no whole message came")
		}
	})
}

func TestOpenCallsAreLimitedForEachClient(t *testing.T) {
	onBothNetworks(t, func(t *testing.T, w *world) {
		h := w.host()
		entered := make(chan struct{})
		h.change(func() {
			h.sign = func(s nodepb.Signing_SignServer) error {
				entered <- struct{}{}
				<-s.Context().Done()
				return nil
			}
		})
		greedy := w.client(h)
		for range maxClientCalls {
			if _, err := nodepb.NewSigningClient(greedy).Sign(t.Context()); err != nil {
				t.Fatal(err)
			}
			<-entered
		}
		wantError(t, callStatus(t.Context(), greedy), ErrBusy, "128 open calls")
		if err := callStatus(t.Context(), w.client(h)); err != nil {
			t.Fatalf("another client: %v", err)
		}
	})
}

func TestCallRateIsLimited(t *testing.T) {
	q := newQuota(clientCallRate)
	for range 100 * clientCallRate {
		if err := q.take(Clients); err != nil {
			wantError(t, err, ErrBusy, "calls a second")
			if err := q.take(Signers); err != nil {
				t.Fatalf("a member was limited: %v", err)
			}
			return
		}
		q.release()
	}
	t.Fatal("no call was refused")
}

func TestOversizedMessageIsRefused(t *testing.T) {
	w := tcpWorld(t)
	h := w.host()
	h.change(func() {
		h.sign = func(s nodepb.Signing_SignServer) error {
			_, err := s.Recv()
			return err
		}
	})
	stream, err := nodepb.NewSigningClient(w.client(h)).Sign(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	_ = stream.Send(&nodepb.SignRequest{Step: &nodepb.SignRequest_Start_{Start: &nodepb.SignRequest_Start{Message: make([]byte, MaxClientMessage)}}})
	_, err = stream.Recv()
	wantError(t, err, fault.ErrInput, "message too large")
}

func TestRevocationCutsOpenCalls(t *testing.T) {
	w := tcpWorld(t)
	h, id := w.host(), newIdentity(t)
	h.admit(id, Clients, "alice")
	entered := make(chan struct{})
	h.change(func() {
		h.sign = func(s nodepb.Signing_SignServer) error {
			close(entered)
			<-s.Context().Done()
			return nil
		}
	})
	conn, other := w.dialer(id).Dial(h.target), w.client(h)
	stream, err := nodepb.NewSigningClient(conn).Sign(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	<-entered
	h.change(func() { delete(h.known, id.Public().Fingerprint()) })
	wantError(t, callStatus(t.Context(), conn), ErrUnknownToPeer, "")
	h.server.DropRevoked()
	_, err = stream.Recv()
	wantError(t, err, ErrUnavailable, "")
	if err := callStatus(t.Context(), other); err != nil {
		t.Fatalf("another client: %v", err)
	}
}

func TestShutdownFinishesCalls(t *testing.T) {
	w := tcpWorld(t)
	h := w.host()
	conn := w.client(h)
	h.change(func() {
		h.status = func(context.Context) error {
			go h.stop()
			for {
				c, err := net.Dial("tcp", h.target.Address)
				if err != nil {
					return fault.Refused(errors.New("finished"))
				}
				_ = c.Close()
				time.Sleep(5 * time.Millisecond)
			}
		}
	})
	wantError(t, callStatus(t.Context(), conn), fault.ErrRefused, "finished")
}

func TestBindingIsSharedAndFresh(t *testing.T) {
	w := tcpWorld(t)
	h := w.host()
	h.change(func() {
		h.sign = func(s nodepb.Signing_SignServer) error {
			b, err := Binding(s.Context())
			return errors.Join(err, s.Send(&nodepb.SignResponse{Step: &nodepb.SignResponse_Signed_{Signed: &nodepb.SignResponse_Signed{Signature: b}}}))
		}
	})
	var previous []byte
	for range 2 {
		stream, err := nodepb.NewSigningClient(w.client(h)).Sign(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		reply, err := stream.Recv()
		if err != nil {
			t.Fatal(err)
		}
		own, err := Binding(stream.Context())
		if err != nil || len(own) != 32 || !bytes.Equal(own, reply.GetSigned().GetSignature()) || bytes.Equal(own, previous) {
			t.Fatalf("bindings %x, %x and earlier %x: %v", own, reply.GetSigned().GetSignature(), previous, err)
		}
		previous = own
	}
}

func TestCallerMayWipeItsIdentity(t *testing.T) {
	w := tcpWorld(t)
	h, id := w.host(), newIdentity(t)
	h.admit(id, Clients, "alice")
	d := w.dialer(id)
	id.Wipe()
	if err := callStatus(t.Context(), d.Dial(h.target)); err != nil {
		t.Fatal(err)
	}
	d.Close()
	wantError(t, callStatus(t.Context(), d.Dial(h.target)), ErrUnavailable, "stopping")
}
