package node

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/key/group"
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
	s.Problem = cmp.Or(n.hostProblem(), s.Problem)
	return s
}

func (n *Node) hostProblem() string {
	switch _, err := n.host.Policy.Current(); {
	case n.stopping.Load():
		return "it is shutting down"
	case n.host.Audit.Err() != nil:
		return party.ErrAudit.Error()
	case err != nil:
		return err.Error()
	}
	return ""
}

// Unready is Problem for a health check. It leaves out that a server of async has
// no run with the other, or each could wait for the other to be ready.
func (n *Node) Unready(ctx context.Context) string {
	e := n.current.Load()
	return n.ownProblem(e, n.status(ctx, e))
}

func (n *Node) ownProblem(e *epoch, s party.Status) string {
	if e.env != nil && e.env.Party.Role == group.RoleServer {
		return n.hostProblem()
	}
	return s.Problem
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
