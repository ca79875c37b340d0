package transport

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// sharedPort serves a lobby, and one host for each key. Status gives the name by
// which the host that answered knows the caller.
func sharedPort(t *testing.T, keys ...string) (address string, hosts map[string]*host) {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	newHost := func(allow Access) *host {
		h := &host{ids: []*group.Identity{newIdentity(t)}, known: map[digest.Digest]Peer{}}
		h.server = NewServer(h, slog.New(slog.DiscardHandler), func(Refusal, error) {})
		h.server.Lasting().Add(&nodepb.Node_ServiceDesc, h, Rules{nodepb.Node_Status_FullMethodName: {Allow: allow, AnyEpoch: true}})
		h.target = Target{Address: ln.Addr().String(), Identity: h.ids[0].Public()}
		return h
	}
	port, hosts := NewPort(ln, newHost(Strangers).server), map[string]*host{}
	var wg sync.WaitGroup
	t.Cleanup(wg.Wait)
	wg.Go(func() { _ = port.Serve(t.Context()) })
	for _, key := range keys {
		h := newHost(Anyone)
		ctx, cancel := context.WithCancel(t.Context())
		stopped := make(chan struct{})
		hosts[key], h.stop = h, func() { cancel(); <-stopped }
		wg.Go(func() {
			defer close(stopped)
			_ = port.Listener(digest.Of(key)).Serve(ctx, h.server, 0)
		})
	}
	for len(port.all()) < len(keys) {
		time.Sleep(time.Millisecond)
	}
	return ln.Addr().String(), hosts
}

func TestASharedPortFindsTheKeyThatACallerMeans(t *testing.T) {
	address, hosts := sharedPort(t, "a", "b")
	both, onlyB := newIdentity(t), newIdentity(t)
	hosts["a"].admit(both, Clients, "at a")
	hosts["b"].admit(both, Clients, "at b")
	hosts["b"].admit(onlyB, Signers, "only b")
	ask := func(id *group.Identity, target Target) (string, error) {
		d := TCP{}.Dialer(id, testManifest)
		defer d.Close()
		reply, err := nodepb.NewNodeClient(d.Dial(target)).Status(t.Context(), &nodepb.StatusRequest{})
		return reply.GetProblem(), err
	}
	check := func(name string, id *group.Identity, target Target, want string, wantErr error) {
		t.Helper()
		if got, err := ask(id, target); got != want || !errors.Is(err, wantErr) {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	for key, h := range hosts {
		check("pinned", both, h.target, "at "+key, nil)
		for range 4 {
			check("by key", both, Target{Address: address, Key: digest.Of(key)}, "at "+key, nil)
		}
	}
	check("released and unpinned", onlyB, Target{Address: address}, "only b", nil)
	check("a stranger", onlyB, Target{Address: address, AsStranger: true, Key: digest.Of("b")}, "a stranger", nil)
	check("a member of another key", onlyB, hosts["a"].target, "", ErrUnknownToPeer)
	check("the same, by key", onlyB, Target{Address: address, Key: digest.Of("a")}, "", ErrUnknownToPeer)
	check("unknown to all", newIdentity(t), Target{Address: address}, "", ErrUnknownToPeer)
	check("an epoch behind", both, Target{Address: address, Identity: newIdentity(t).Public()}, "", ErrWrongIdentity)

	// A key that lists another's caller must not keep it for good.
	seen := map[string]bool{}
	for try := 0; len(seen) < 2; try++ {
		got, err := ask(both, Target{Address: address})
		if seen[got] = true; err != nil || try == 64 {
			t.Fatalf("reached only %v: %v", seen, err)
		}
	}

	hosts["a"].stop()
	check("a key that has gone", both, hosts["a"].target, "", ErrWrongIdentity)
	check("its neighbour", both, hosts["b"].target, "at b", nil)
}

func TestARunsLinkRefusesALongFrameAtBothEnds(t *testing.T) {
	_, hosts := sharedPort(t, "a", "b")
	ends := []*host{hosts["a"], hosts["b"]}
	var targets []Target
	for i, h := range ends {
		h.admit(ends[1-i].ids[0], Signers, "the other")
		targets = append(targets, Target{Address: h.target.Address, Identity: h.target.Identity, MaxFrame: 100})
	}
	for sender := range ends {
		var wg sync.WaitGroup
		received := make(chan struct{})
		for self, h := range ends {
			wg.Go(func() {
				d := TCP{}.Dialer(h.ids[0], testManifest)
				defer d.Close()
				mesh, err := h.server.Mesh(t.Context(), d, digest.Of("session", []byte{byte(sender)}), self, targets)
				if self != sender {
					defer close(received)
				}
				if err != nil {
					t.Error(err)
					return
				}
				defer func() { _ = mesh.Close() }()
				if self == sender {
					_, _ = mesh.Send(t.Context(), 1-self, make([]byte, 100)), mesh.Send(t.Context(), 1-self, make([]byte, 101))
					<-received
					return
				}
				_, first := mesh.Conns[sender].Recv(t.Context())
				if _, err := mesh.Conns[sender].Recv(t.Context()); first != nil || err == nil || !strings.Contains(err.Error(), "over the limit of 100") {
					t.Errorf("from party %d: %v, and then %v", sender, first, err)
				}
			})
		}
		wg.Wait()
	}
}
