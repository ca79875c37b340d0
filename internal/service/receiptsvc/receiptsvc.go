// Package receiptsvc answers the call for a signer's statement. A signer
// makes one only when it is asked, from its audit log, so signing pays nothing
// for receipts. See docs/receipts.md.
package receiptsvc

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/receipt"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/receiptclient"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/evidencepb"
)

// clockError is how far a signer's clock may be behind a client's.
const clockError = time.Hour

// Serve adds a member's method.
func Serve(routes *transport.Routes, env *party.Env) {
	routes.Add(&evidencepb.Receipts_ServiceDesc, &server{env: env}, transport.Rules{
		evidencepb.Receipts_Statement_FullMethodName: {Allow: transport.Clients | transport.Coordinator},
	})
}

type server struct {
	evidencepb.UnimplementedReceiptsServer
	env   *party.Env
	turns sync.Map // a client's fingerprint → chan struct{}
}

// Statement implements [evidencepb.ReceiptsServer].
func (s *server) Statement(ctx context.Context, in *evidencepb.StatementRequest) (*evidencepb.StatementResponse, error) {
	r, err := request.Parse(in.GetRequest())
	if err != nil {
		return nil, err
	}
	if peer := transport.PeerOf(ctx); peer.Party != group.Coordinator && !peer.Identity.Equal(r.Client) {
		return nil, fault.Refused(errors.New("the request is another client's"))
	}
	signer, out := group.Signer(int(min(in.GetSigner(), group.MaxSigners+1))), new(evidencepb.StatementResponse)
	switch self := s.env.Party; {
	case self == signer:
		out.Statement, err = s.own(ctx, r)
	case self == group.Coordinator:
		out.Statement, err = receiptclient.Ask(ctx, s.env.Dial(signer), r, signer.Index)
	case self.Role == group.RoleServer:
		out.Statement, err = held(s.env.Home, r, signer.Index)
	default:
		err = fault.Input(fmt.Errorf("%s speaks only for itself", self))
	}
	return out, err
}

// own searches the log for one request of each client at a time.
func (s *server) own(ctx context.Context, r *request.Request) ([]byte, error) {
	if _, err := s.env.Policy.Client(r.Client.Fingerprint()); err != nil {
		return nil, fault.Refused(err)
	}
	kept, _ := s.turns.LoadOrStore(r.Client.Fingerprint(), make(chan struct{}, 1))
	turn, _ := kept.(chan struct{})
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	entry, err := s.env.Audit.Admission(ctx, r.Hash(), r.Created.Add(-clockError))
	if err != nil && !errors.Is(err, audit.ErrNotAdmitted) && ctx.Err() == nil {
		s.env.Log.Error("cannot give a statement", "error", err)
		err = errors.New("it cannot read its audit log")
	}
	if err != nil {
		return nil, fault.Refused(err)
	}
	return State(s.env, r, entry.Time, entry.Detail == audit.ByOperator)
}

// State returns the statement of a signer that has admitted r.
func State(env *party.Env, r *request.Request, at time.Time, person bool) ([]byte, error) {
	return receipt.Statement{Signer: env.Party.Index, Name: env.Home.Name(), Time: at, Person: person}.Sign(env.Manifest, r.Hash(), env.Identity)
}
