// Package witnesssvc is both ends of the calls in which members show each other
// the heads of their audit logs. See docs/audit.md.
package witnesssvc

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"
	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/service/witness"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/evidencepb"
)

// A member may call a witness callBurst times at once, and then once a second.
// That covers an operator who decides on a whole batch.
const callBurst = 256

// A Service is a member as a witness, and as one that is witnessed, for one epoch.
type Service struct {
	evidencepb.UnimplementedWitnessServer
	env    *party.Env
	book   *witness.Book
	limits sync.Map // group.Party → *rate.Limiter
}

// New returns the Service of a member.
func New(env *party.Env) *Service {
	return &Service{env: env, book: witness.In(env.Home, env.Manifest.Epoch)}
}

// Register implements [party.Service].
func (s *Service) Register(routes *transport.Routes) {
	rule := transport.Rule{Allow: transport.Members}
	routes.Add(&evidencepb.Witness_ServiceDesc, s, transport.Rules{
		evidencepb.Witness_Show_FullMethodName: rule, evidencepb.Witness_Heads_FullMethodName: rule,
	})
}

// Status implements [party.Service].
func (*Service) Status(context.Context) party.Status { return party.Status{} }

func (s *Service) caller(ctx context.Context) (group.Party, error) {
	p := transport.PeerOf(ctx).Party
	kept, _ := s.limits.LoadOrStore(p, rate.NewLimiter(1, callBurst))
	if limit, _ := kept.(*rate.Limiter); !limit.Allow() {
		return p, transport.Busy("over the limit of one call a second about heads")
	}
	return p, nil
}

// Show implements [evidencepb.WitnessServer].
func (s *Service) Show(ctx context.Context, in *evidencepb.ShowHeadRequest) (*evidencepb.ShowHeadResponse, error) {
	p, err := s.caller(ctx)
	if err != nil {
		return nil, err
	}
	h, err := witness.ParseHead(in.GetHead())
	if err == nil {
		err = h.Verify(s.env.Manifest, p)
	}
	if err != nil {
		return nil, fault.Refused(err)
	}
	return s.take(h, in)
}

func (s *Service) take(h *witness.Head, in *evidencepb.ShowHeadRequest) (*evidencepb.ShowHeadResponse, error) {
	outcome, err := s.book.Take(h, in.GetFrom(), in.GetProof())
	if err != nil {
		return nil, s.private(err)
	}
	if old := outcome.Broken; old != nil {
		what := fmt.Sprintf("the log of %s does not continue from entry %d: it was begun anew, restored or rewritten", h.Party.Called(h.Name), old.Size)
		s.env.Log.Warn(what)
		s.env.Audit.Note(audit.Entry{Event: audit.Failed, Operation: "witness", Epoch: h.Epoch, Detail: what})
	}
	return &evidencepb.ShowHeadResponse{Taken: outcome.Taken, From: outcome.From}, nil
}

// private keeps the home's paths from a peer.
func (s *Service) private(err error) error {
	if errors.Is(err, witness.ErrFull) {
		return err
	}
	s.env.Log.Error("cannot keep the heads of audit logs", "error", err)
	return errors.New("it cannot read or write the heads that it keeps")
}

// Heads implements [evidencepb.WitnessServer].
func (s *Service) Heads(ctx context.Context, _ *evidencepb.HeadsRequest) (*evidencepb.HeadsResponse, error) {
	p, err := s.caller(ctx)
	if err != nil {
		return nil, err
	}
	heads, err := s.book.Of(p)
	if err != nil {
		return nil, s.private(err)
	}
	out := new(evidencepb.HeadsResponse)
	for _, h := range heads {
		out.Heads = append(out.Heads, h.Marshal())
	}
	return out, nil
}

// witnesses lists those who keep a member's heads, beginning after it so that
// members do not all call the same ones. Nobody calls the signers of async.
func witnesses(m *group.Manifest, self group.Party) (others []group.Party) {
	parties, before := m.Parties(), 0
	if m.Profile == group.ProfileAsync {
		parties = m.Profile.Parties(0)
	}
	for i, p := range parties {
		if p == self {
			before = i
		} else {
			others = append(others, p)
		}
	}
	return append(others[before:len(others):len(others)], others[:before]...)
}

// An Answer is what one witness says that it keeps. Nothing in it is verified.
type Answer struct {
	Witness group.Party
	Heads   []*witness.Head
	Err     error
}

// Ask fetches a member's own heads from all its witnesses.
func Ask(ctx context.Context, m *group.Manifest, self group.Party, dial func(group.Party) grpc.ClientConnInterface) []Answer {
	others := witnesses(m, self)
	answers := make([]Answer, len(others))
	var asking errgroup.Group
	asking.SetLimit(32)
	for i, p := range others {
		asking.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, 2*patience)
			defer cancel()
			out, err := evidencepb.NewWitnessClient(dial(p)).Heads(ctx, new(evidencepb.HeadsRequest))
			answers[i] = Answer{Witness: p, Err: err}
			for _, data := range out.GetHeads()[:min(len(out.GetHeads()), witness.MaxLogs)] {
				if h, err := witness.ParseHead(data); err == nil {
					answers[i].Heads = append(answers[i].Heads, h)
				} else {
					answers[i].Err = err
				}
			}
			return nil
		})
	}
	_ = asking.Wait() // answers has the errors
	return answers
}
