package epochsvc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/pki/attestation"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

// A newcomerService is the Service of a newcomer. It admits only those that the proposal
// names, and starts only that ceremony, once.
type newcomerService struct {
	*Service
	newcomer *Newcomer
	entered  atomic.Bool
	started  chan struct{}
	done     chan error
}

// open listens until stop is called. The ceremony ends with ctx.
func (s *newcomerService) open(ctx context.Context) (stop func(), err error) {
	home := s.newcomer.ledger.Home()
	settings, err := config.Load(home.Path(store.ConfigFile))
	if err != nil {
		return nil, err
	}
	log := slog.New(slog.DiscardHandler)
	host := &party.Host{
		Home: home, Log: log, Network: s.newcomer.network, Server: transport.NewServer(s, log, func(transport.Refusal, error) {}),
		Evidence: s.newcomer.Evidence, Env: func() *party.Env { return nil }, Reload: func() error { return nil },
	}
	if host.Evidence == nil {
		host.Evidence = attestation.Hardware
	}
	if host.Policy, err = policy.Open(home.Path(store.PolicyFile)); err != nil {
		return nil, err
	}
	if host.Audit, err = audit.Open(home.Path(store.AuditFile)); err != nil {
		return nil, err
	}
	if err := s.newcomer.proposal.CheckMemory(int64(settings.Pool.Memory)); err != nil {
		return nil, errors.Join(err, host.Audit.Close())
	}
	listener, err := host.Network.Listen(ctx, cmp.Or(settings.Listen, settings.Peers[s.newcomer.Party]))
	if err != nil {
		return nil, fault.Refused(errors.Join(fmt.Errorf("%w; give an address of this machine with --listen", err), host.Audit.Close()))
	}
	s.Service = New(host)
	register(host.Server.Lasting(), s)
	party.ServeAttestation(host.Server.Lasting(), host.Evidence, s)

	unhook := context.AfterFunc(ctx, s.stop)
	serving, cancel := context.WithCancel(context.WithoutCancel(ctx))
	served := make(chan struct{})
	go func() {
		defer close(served)
		_ = listener.Serve(serving, host.Server, callTime) // A failure shows as missing peers.
	}()
	return func() {
		unhook()
		s.close()
		cancel()
		<-served
		_ = host.Audit.Close()
	}, nil
}

func (s *newcomerService) Identities() []*group.Identity {
	return []*group.Identity{s.newcomer.identity}
}

func (s *newcomerService) Lookup(id *group.PublicIdentity) (transport.Peer, bool) {
	p := s.newcomer.proposal
	if p.Base != nil {
		if member, ok := p.Base.Find(id.Fingerprint()); ok {
			return transport.Peer{Access: transport.AccessOf(member.Role), Party: member, Name: member.String()}, true
		}
	}
	if seat, ok := p.Find(id.Fingerprint()); ok {
		return transport.Peer{Access: transport.Guests, Party: p.Seats[seat].New, Name: p.Seats[seat].Name()}, true
	}
	return transport.Peer{}, false
}

func (s *newcomerService) Start(in *epochpb.StartRequest, stream epochpb.Epochs_StartServer) error {
	under, err := ceremonyOf(stream.Context(), in)
	if err != nil {
		return err
	}
	if err := s.newcomer.proposal.Compare(under.Terms()); err != nil {
		return fault.Refused(fmt.Errorf("%w: its operator confirmed another proposal: %w", ceremony.ErrTerms, err))
	}
	if s.entered.Swap(true) {
		return fault.Refused(errors.New("it has been started already"))
	}
	close(s.started)
	err = s.report(s.newcomer.dress(under), stream)
	s.done <- err
	return err
}
