// Package epochsvc holds ceremonies over the network: it is the part of a daemon
// that consents, takes its seat and catches up, and the commands' side of the
// same calls. See docs/ceremonies.md.
package epochsvc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

const (
	// retiredEpochs is how far back an identity may lie and still fetch the chain.
	retiredEpochs = 64
	// chainRate bounds the certificates sent to clients and to retired
	// identities, a second each.
	chainRate = 100
	// deliveryRate bounds the certificates taken from one known identity, a second.
	// Package transport has a limit for all strangers together.
	deliveryRate = 10
	// maxDeliverers bounds the table of those identities.
	maxDeliverers = 4096
)

// A Service is one home's side of all ceremonies.
type Service struct {
	epochpb.UnimplementedEpochsServer

	host   *party.Host
	ledger *ceremony.Ledger
	limits map[transport.Access]*rate.Limiter

	// life ends when the Service stops, and with it any ceremony.
	life    context.Context // A ceremony outlives the call that starts it.
	stop    context.CancelFunc
	running sync.WaitGroup
	// nudge has the Service look for certificates now.
	nudge chan struct{}
	// rumours bounds the nudges by certificates that could not be verified.
	rumours rate.Sometimes

	// seated is the ceremony under way, if there is one.
	seated atomic.Pointer[activeCeremony]
	// stranger is the identity under which a home that has left serves the chain.
	stranger func() (*group.Identity, error)

	mu         sync.Mutex
	asked      map[group.Party]*ceremony.Proposal // the latest from each proposer
	started    map[digest.Digest]*callers         // by proposal
	deliveries map[digest.Digest]*rate.Limiter    // by identity
	retired    map[digest.Digest]string           // names, by fingerprint
	retiredAt  uint64                             // the epoch at which retired was read

	settling chan struct{} // holds a token during settle, which may wait for a reload
}

// New returns the service of a host.
func New(host *party.Host) *Service {
	s := &Service{
		host: host, ledger: ceremony.NewLedger(host.Home), nudge: make(chan struct{}, 1), settling: make(chan struct{}, 1),
		stranger: sync.OnceValues(group.NewIdentity), asked: map[group.Party]*ceremony.Proposal{},
		started: map[digest.Digest]*callers{}, deliveries: map[digest.Digest]*rate.Limiter{}, rumours: rate.Sometimes{Interval: slowestLook},
		limits: map[transport.Access]*rate.Limiter{
			transport.Clients: rate.NewLimiter(chainRate, chainRate),
			transport.Retired: rate.NewLimiter(chainRate, chainRate),
		},
	}
	s.life, s.stop = context.WithCancel(context.Background())
	return s
}

// Register implements [party.Service].
func (s *Service) Register(routes *transport.Routes) { register(routes, s) }

func register(routes *transport.Routes, server epochpb.EpochsServer) {
	routes.Add(&epochpb.Epochs_ServiceDesc, server, transport.Rules{
		epochpb.Epochs_Standing_FullMethodName: {Allow: transport.Members | transport.Guests, AnyEpoch: true},
		epochpb.Epochs_Next_FullMethodName:     {Allow: transport.Anyone, AnyEpoch: true},
		epochpb.Epochs_Deliver_FullMethodName:  {Allow: transport.Anyone | transport.Strangers, AnyEpoch: true},
		epochpb.Epochs_Propose_FullMethodName:  {Allow: transport.Members, AnyEpoch: true},
		epochpb.Epochs_Start_FullMethodName:    {Allow: transport.Members, AnyEpoch: true},
	})
}

// Run implements [party.Service]. A daemon keeps up with the group's epochs, and
// refreshes on its schedule.
func (s *Service) Run(ctx context.Context) error {
	var wg sync.WaitGroup
	if s.host.Daemon {
		wg.Go(func() { s.keepUp(ctx) })
		wg.Go(func() { s.keepSchedule(ctx) })
	}
	<-ctx.Done()
	s.close()
	wg.Wait()
	return nil
}

func (s *Service) close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.running.Wait()
}

// Status implements [party.Service].
func (s *Service) Status(context.Context) party.Status {
	var status party.Status
	add := func(name, format string, args ...any) {
		status.Details = append(status.Details, party.Detail{Name: name, Value: fmt.Sprintf(format, args...)})
	}
	// A ceremony that ends between these two has left its mark in the state.
	under := s.seated.Load()
	state, err := s.ledger.State()
	if err != nil {
		add("epochs", "%v", err)
		return status
	}
	// A client goes by these names to judge whether a removal is final.
	for _, alarm := range state.Alarms {
		add("ALARM", "%s", alarm.Text)
	}
	if under != nil {
		add("ceremony", "%s to epoch %d, %s", under.Operation, under.Epoch, ceremony.Step(under.step.Load()))
	} else if len(state.Pending) > 0 {
		add("pending", "epoch %d is signed and has no certificate; no removal is final until it or a higher one begins", slices.Max(state.Pending))
	}
	if hold := state.Hold(); hold != "" && under == nil {
		add("refresh", "held back, as %s; see quorate consent --allow-refresh", hold)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for proposer, p := range s.asked {
		if !state.Consented(p) && state.CheckConsent(p) == nil {
			add("proposal", "%s asks for consent to a %s; see quorate consent", proposer, p.Operation)
		}
	}
	return status
}

// Identities implements [transport.Directory].
func (s *Service) Identities() []*group.Identity {
	if s.host.Env() != nil {
		return nil
	}
	// Whoever fetches the chain pins nobody, since a certificate proves itself.
	if id, err := s.stranger(); err == nil {
		return []*group.Identity{id}
	}
	return nil
}

// Lookup implements [transport.Directory].
func (s *Service) Lookup(id *group.PublicIdentity) (transport.Peer, bool) {
	if under := s.seated.Load(); under != nil {
		if seat, ok := under.Find(id.Fingerprint()); ok {
			return transport.Peer{Access: transport.Guests, Party: under.Seats[seat].New, Name: under.Seats[seat].Name()}, true
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if certified, err := s.host.Home.Certified(); err == nil && len(certified) > 0 && slices.Max(certified) != s.retiredAt {
		s.retired, s.retiredAt = s.readRetired(certified), slices.Max(certified)
	}
	name, ok := s.retired[id.Fingerprint()]
	return transport.Peer{Access: transport.Retired, Name: name}, ok
}

// readRetired lists the parties of the latest epochs, and of the one before a
// newcomer's first. An epoch that cannot be read only leaves its parties out.
func (s *Service) readRetired(certified []uint64) map[digest.Digest]string {
	retired := map[digest.Digest]string{}
	add := func(m *group.Manifest) {
		for _, p := range m.Parties() {
			retired[m.Identity(p).Fingerprint()] = fmt.Sprintf("%s of epoch %d", p, m.Epoch)
		}
	}
	certified = certified[max(0, len(certified)-retiredEpochs):]
	if data, err := s.host.Home.Certificate(certified[0]); err == nil {
		if c, err := ceremony.ParseCertificate(data); err == nil && c.Proposal.Base != nil {
			add(c.Proposal.Base)
		}
	}
	for _, n := range certified {
		if e, err := s.host.Home.Epoch(n); err == nil {
			add(e.Manifest)
		}
	}
	return retired
}

// Standing implements [epochpb.EpochsServer].
func (s *Service) Standing(context.Context, *epochpb.StandingRequest) (*epochpb.StandingResponse, error) {
	state, err := s.ledger.State()
	if err != nil {
		return nil, s.private(err)
	}
	reply := &epochpb.StandingResponse{Highest: state.Highest}
	if under := s.seated.Load(); under != nil {
		reply.Terms = under.terms
	}
	return reply, nil
}

// private logs an error about this home's own files, and returns what a peer is told.
func (s *Service) private(err error) error {
	s.host.Log.Error("cannot use the home", "error", err)
	return errors.New("it cannot read or write its home; its log says why")
}
