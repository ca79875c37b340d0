package node

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// status gathers the node's own state. Its Problem is the gravest that there is.
func (n *Node) status(ctx context.Context, e *epoch) party.Status {
	s := party.Status{Problem: "it has no place in the current epoch"}
	if e.service != nil {
		s = e.service.Status(ctx)
	}
	more := n.epochs.Status(ctx)
	s.Problem, s.Details = cmp.Or(s.Problem, more.Problem), slices.Concat(s.Details, more.Details)
	if _, err := n.host.Policy.Current(); err != nil {
		s.Problem = err.Error()
	}
	if n.host.Audit.Err() != nil {
		s.Problem = party.ErrAudit.Error()
	}
	if n.stopping.Load() {
		s.Problem = "it is shutting down"
	}
	return s
}

// Problem says why the party cannot take part in a signature, if it cannot.
func (n *Node) Problem(ctx context.Context) string { return n.status(ctx, n.current.Load()).Problem }

type statusService struct {
	nodepb.UnimplementedNodeServer
	node *Node
}

func (s statusService) Status(ctx context.Context, _ *nodepb.StatusRequest) (*nodepb.StatusResponse, error) {
	e := s.node.current.Load()
	status, hash := s.node.status(ctx, e), e.manifest.Hash()
	reply := &nodepb.StatusResponse{
		Epoch: e.manifest.Epoch, ManifestHash: hash[:], Problem: status.Problem, Name: s.node.host.Home.Name(),
		UptimeSeconds: uint64(time.Since(s.node.started).Seconds()),
	}
	for _, d := range status.Details {
		reply.Details = append(reply.Details, &nodepb.Detail{Name: d.Name, Value: d.Value})
	}
	for p, why := range status.Avoided {
		reply.Peers = append(reply.Peers, &nodepb.PeerState{Party: p.String(), Problem: why})
	}
	return reply, nil
}

func (statusService) Ping(context.Context, *nodepb.PingRequest) (*nodepb.PingResponse, error) {
	return &nodepb.PingResponse{}, nil
}
