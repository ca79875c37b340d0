package epochsvc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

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
// names, and starts only that ceremony.
type newcomerService struct {
	*Service
	newcomer *Newcomer
	// ended has the result of each try at the ceremony, until over closes.
	ended chan error
	over  chan struct{}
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
		close(s.over)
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
	under.ends = func(err error) {
		select {
		case s.ended <- err:
		case <-s.over:
		}
	}
	return s.report(s.newcomer.dress(under), stream)
}

// await waits until the ceremony has spent its number. A try that ends sooner
// may be a faulty member's, and the proposer's is then still to come.
func (s *newcomerService) await(ctx context.Context, until time.Time) error {
	p := s.newcomer.proposal
	err := fmt.Errorf("%w from the member that proposed the reshare; ask whether its quorate reshare is running and has its %d consents", ceremony.ErrMissing, p.Base.Threshold)
	s.newcomer.Progress("waiting for the members to consent and start")
	for late := time.After(time.Until(until)); ; {
		select {
		case err = <-s.ended:
			if state, stateErr := s.ledger.State(); stateErr != nil || state.Highest >= p.Epoch {
				return err
			}
			s.newcomer.Progress("waiting to be started again, after: " + strings.ReplaceAll(err.Error(), "\n", " "))
			continue
		case <-late:
		case <-ctx.Done():
		}
		if s.seated.Load() == nil {
			return err
		}
		return <-s.ended
	}
}
