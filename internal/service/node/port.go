package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/epochsvc"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

// A Port is one socket for the nodes of many keys.
type Port struct {
	shared  *transport.Port
	metrics *metrics

	mu    sync.Mutex
	nodes map[digest.Digest]*Node // by key
}

// NewPort shares ln, from when Serve is called.
func NewPort(ln net.Listener, log *slog.Logger) (*Port, error) {
	id, err := group.NewIdentity()
	if err != nil {
		return nil, err
	}
	p := &Port{metrics: newMetrics(log), nodes: map[digest.Digest]*Node{}}
	l := lobby{port: p, identity: id}
	server := transport.NewServer(l, log, p.metrics.refused)
	server.Lasting().Add(&epochpb.Epochs_ServiceDesc, l, transport.Rules{
		epochpb.Epochs_Deliver_FullMethodName: {Allow: transport.Strangers, AnyEpoch: true},
	})
	p.shared = transport.NewPort(ln, server)
	return p, nil
}

// Serve takes connections until ctx ends.
func (p *Port) Serve(ctx context.Context) error { return p.shared.Serve(ctx) }

// Join gives n its place, which it keeps until leave. n serves on the Listener.
func (p *Port) Join(n *Node) (_ transport.Listener, leave func(), err error) {
	key := transport.KeyOf(n.Manifest())
	p.mu.Lock()
	defer p.mu.Unlock()
	if other := p.nodes[key]; other != nil {
		return nil, nil, fault.Input(fmt.Errorf("%s is of the same key, and two parties of one key cannot share a port; give each its own listen address", other.host.Home.Dir()))
	}
	p.nodes[key] = n
	return p.shared.Listener(key), func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.nodes, key)
	}, nil
}

// Gather counts the peers that were refused before they reached any key.
func (p *Port) Gather() ([]*dto.MetricFamily, error) {
	only := prometheus.NewRegistry()
	only.MustRegister(p.metrics.refusals)
	return only.Gather()
}

// The lobby answers strangers, for all keys. Its identity is a throwaway, since
// they pin nobody.
type lobby struct {
	epochpb.UnimplementedEpochsServer
	port     *Port
	identity *group.Identity
}

func (l lobby) Identities() []*group.Identity { return []*group.Identity{l.identity} }

func (lobby) Lookup(*group.PublicIdentity) (transport.Peer, bool) { return transport.Peer{}, false }

// Deliver passes a certificate to the node of the key that it names.
func (l lobby) Deliver(ctx context.Context, in *epochpb.DeliverRequest) (*epochpb.DeliverResponse, error) {
	c, err := epochsvc.ParseDelivery(in)
	if err != nil {
		return nil, err
	}
	l.port.mu.Lock()
	n := l.port.nodes[transport.KeyOf(c.Manifest)]
	l.port.mu.Unlock()
	if n == nil {
		return nil, fault.Refused(errors.New("no party of that key is served at this address"))
	}
	return n.epochs.Deliver(ctx, in)
}
