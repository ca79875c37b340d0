package epochsvc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

const (
	// meetingTime is how long a participant that has been started waits for the
	// others to take their seats.
	meetingTime = 30 * time.Second
	// callTime bounds one short call.
	callTime = 5 * time.Second
	// pollEvery is the pause between two tries of a call that may soon succeed.
	pollEvery = 200 * time.Millisecond
)

// An activeCeremony is one in which this home has taken its seat.
type activeCeremony struct {
	*ceremony.Proposal
	consents []ceremony.Consent
	asker    string
	terms    []string
	step     atomic.Uint32
	// yield ends the ceremony, and ended closes once it has.
	yield context.CancelCauseFunc
	ended chan struct{}

	callers *callers
	// imported is a key for the coordinator of a genesis to deal.
	imported *mldsa.PrivateKey
	progress func(ceremony.Step)
	waiting  func(names []string)
	// ends is told the result of a ceremony that Start has begun.
	ends func(error)
}

// Start implements [epochpb.EpochsServer].
func (s *Service) Start(in *epochpb.StartRequest, stream epochpb.Epochs_StartServer) error {
	under, err := ceremonyOf(stream.Context(), in)
	if err != nil {
		return err
	}
	return s.report(under, stream)
}

// ceremonyOf checks the consents first, since a ceremony lets guests in.
func ceremonyOf(ctx context.Context, in *epochpb.StartRequest) (*activeCeremony, error) {
	p, err := ceremony.ParseProposal(in.GetProposal())
	if err != nil {
		return nil, fault.Input(fmt.Errorf("the proposal is malformed: %w", err))
	}
	under := &activeCeremony{Proposal: p, asker: transport.PeerOf(ctx).Name, callers: newCallers(time.Now().Add(meetingTime))}
	for _, c := range in.GetConsents() {
		under.consents = append(under.consents, ceremony.Consent{Signer: int(c.GetSigner()), Signature: c.GetSignature()})
	}
	return under, fault.Refused(p.CheckConsents(under.consents))
}

// sit takes part in one ceremony. As with [ceremony.Run], a certificate may come
// with an error.
func (s *Service) sit(under *activeCeremony) (*ceremony.Certificate, error) {
	s.mu.Lock()
	if s.life.Err() != nil {
		s.mu.Unlock()
		return nil, errors.New("it is stopping")
	}
	s.running.Add(1)
	s.mu.Unlock()
	defer s.running.Done()

	secrets, seat, err := s.admit(under.Proposal)
	if err != nil {
		return nil, err
	}
	defer secrets.Wipe()
	ctx, yield := context.WithCancelCause(s.life)
	defer yield(nil)
	under.terms, under.yield, under.ended = under.Terms(), yield, make(chan struct{})
	under.step.Store(uint32(ceremony.StepHello))
	if err := s.occupy(under); err != nil {
		return nil, err
	}
	defer s.vacate(under)

	entry := auditEntry(under.Proposal, under.asker)
	entry.Detail = "takes part as " + under.Seats[seat].Name()
	s.noteTurnover(&entry, under.Proposal)
	if err := s.host.Audit.Append(s.life, entry); err != nil {
		return nil, s.private(err)
	}
	log := s.host.Log.With("operation", under.Operation.String(), "epoch", under.Epoch)
	log.Info("ceremony begins", "asker", under.asker)
	c, err := s.run(ctx, under, secrets, seat)
	err = errors.Join(err, s.settle())
	s.host.Audit.Note(entry.Result(err))
	if err != nil {
		log.Error("ceremony failed", "error", err)
		s.lookAround()
	}
	return c, err
}

// occupy makes under the one ceremony under way. A ceremony that it outranks is
// aborted, or a party could keep the daemon busy and so block its own removal.
func (s *Service) occupy(under *activeCeremony) error {
	previous := s.seated.Load()
	if previous != nil && !under.outranks(previous) || !s.seated.CompareAndSwap(previous, under) {
		return errors.New("it is in another ceremony; try again when that has ended")
	}
	if previous != nil {
		previous.yield(fmt.Errorf("the %s to epoch %d goes first", under.Operation, under.Epoch))
		<-previous.ended
	}
	return nil
}

func (s *Service) vacate(under *activeCeremony) {
	s.seated.CompareAndSwap(under, nil)
	close(under.ended)
}

// outranks puts a reshare, to which people have consented, before any refresh,
// and otherwise the higher number first.
func (under *activeCeremony) outranks(other *activeCeremony) bool {
	if under.Operation != other.Operation {
		return under.Operation == ceremony.Reshare
	}
	return under.Epoch > other.Epoch
}

// admit returns the home's secrets and its seat, if the rules let it take part.
func (s *Service) admit(p *ceremony.Proposal) (*group.Secrets, int, error) {
	state, err := s.ledger.State()
	if err != nil {
		return nil, 0, err
	}
	settings, err := config.Load(s.host.Home.Path(store.ConfigFile))
	if err == nil {
		err = p.CheckMemory(int64(settings.Pool.Memory))
	}
	if err != nil {
		return nil, 0, err
	}
	secrets, err := s.ledger.Secrets()
	if err != nil {
		return nil, 0, err
	}
	seat, ok := p.Find(secrets.Identity.Public().Fingerprint())
	if err = errors.New("the proposal has no seat for this home's identity"); ok {
		err = state.CheckJoin(p, &p.Seats[seat])
	}
	if err != nil {
		secrets.Wipe()
		return nil, 0, err
	}
	return secrets, seat, nil
}

func (s *Service) run(ctx context.Context, under *activeCeremony, secrets *group.Secrets, seat int) (*ceremony.Certificate, error) {
	dialer := s.host.Network.Dialer(secrets.Identity, digest.Digest{})
	defer dialer.Close()
	mesh, err := s.connect(ctx, dialer, under, seat)
	if err != nil {
		return nil, err
	}
	defer func() { _ = mesh.Close() }()
	return ceremony.Run(ctx, mesh, under.Proposal, under.consents, ceremony.Participant{
		Ledger: s.ledger, Secrets: secrets, Import: under.imported,
		Progress: func(step ceremony.Step) {
			under.step.Store(uint32(step))
			under.callers.tell(step)
			if under.progress != nil {
				under.progress(step)
			}
		},
	})
}

// connect links this seat to all the others, once they are taken.
func (s *Service) connect(ctx context.Context, dialer transport.Dialer, under *activeCeremony, seat int) (link.Mesh, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-under.callers.gone:
			cancel()
		case <-ctx.Done():
		}
	}()
	targets := targetsOf(under.Proposal, s.host.Env())
	if err := meet(ctx, dialer, under, targets, seat); err != nil {
		return link.Mesh{}, err
	}
	if err := s.attest(ctx, dialer, under.Proposal, targets, seat); err != nil {
		return link.Mesh{}, err
	}
	mesh, err := s.host.Server.Mesh(ctx, dialer, digest.New("ceremony/mesh").Digest(under.Hash()).Sum(), seat, targets)
	if lost, ok := errors.AsType[*link.PeerError](err); ok {
		err = &ceremony.Abort{Step: ceremony.StepHello, Reason: ceremony.ErrLost, Parties: []string{under.Seats[lost.Peer].Name()}, Cause: lost.Err}
	}
	return mesh, err
}

// targetsOf says where each seat is. A party trusts its own config.toml over the
// proposer's. env is nil at a newcomer.
func targetsOf(p *ceremony.Proposal, env *party.Env) []transport.Target {
	targets := make([]transport.Target, len(p.Seats))
	for i, seat := range p.Seats {
		targets[i] = transport.Target{Address: seat.Address, Identity: seat.Identity}
		if env != nil && !seat.Newcomer() {
			targets[i].Address = cmp.Or(env.Config.Peers[seat.Old], seat.Address)
		}
	}
	return targets
}

// meet waits until every other participant has taken its seat on the same terms.
func meet(ctx context.Context, dialer transport.Dialer, under *activeCeremony, targets []transport.Target, self int) error {
	for pause := pollEvery / 16; ; pause = min(2*pause, pollEvery) {
		// Everyone is asked each time: one that was seated may have given up.
		errs := askAll(ctx, len(targets), func(ctx context.Context, i int) error {
			if i == self {
				return nil
			}
			reply, err := epochpb.NewEpochsClient(dialer.Dial(targets[i])).Standing(ctx, &epochpb.StandingRequest{})
			if err == nil && len(reply.GetTerms()) == 0 {
				err = errors.New("it has not taken its seat")
			}
			if err != nil {
				return err
			}
			if err := under.Compare(reply.GetTerms()); err != nil && under.Operation != ceremony.Genesis {
				return fmt.Errorf("it is in another ceremony: %w", err) // which may yet yield
			} else if err != nil {
				return &ceremony.Abort{Step: ceremony.StepHello, Reason: ceremony.ErrTerms, Parties: []string{under.Seats[i].Name()}, Cause: err}
			}
			return nil
		})
		if i := slices.IndexFunc(errs, func(err error) bool { return errors.Is(err, ceremony.ErrTerms) }); i >= 0 {
			timespan.Sleep(ctx, 10*pollEvery) // so that the others can see it too
			return errs[i]
		}
		names, why := failures(errs, func(i int) string { return under.Seats[i].Name() })
		if why == nil {
			return nil
		}
		if under.waiting != nil {
			under.waiting(names)
		}
		if under.callers.late() || !timespan.Sleep(ctx, pause) {
			return &ceremony.Abort{Step: ceremony.StepHello, Reason: ceremony.ErrMissing, Parties: names, Cause: why}
		}
	}
}

// attest applies a signer's requirement to the coordinator, which is about to
// see its share and may be new.
func (s *Service) attest(ctx context.Context, dialer transport.Dialer, p *ceremony.Proposal, targets []transport.Target, self int) error {
	hub := slices.IndexFunc(p.Seats, func(seat ceremony.Seat) bool { return seat.New == group.Coordinator })
	if hub < 0 || hub == self {
		return nil
	}
	rules, err := s.host.Policy.Current()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, meetingTime)
	defer cancel()
	return party.RequireAttestation(ctx, rules.Attestation, dialer.Dial(targets[hub]), targets[hub].Identity)
}

// askAll makes n short calls at once.
func askAll(ctx context.Context, n int, call func(ctx context.Context, i int) error) []error {
	// A call that is cut off by the wait's own end would hide why the peer is missing.
	short, cancel := context.WithTimeout(context.WithoutCancel(ctx), callTime)
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(pollEvery, cancel) })()
	errs := make([]error, n)
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { errs[i] = call(short, i) })
	}
	wg.Wait()
	return errs
}

// failures names those that failed, and says why on a line each.
func failures(errs []error, name func(i int) string) (names []string, why error) {
	var lines strings.Builder
	for i, err := range errs {
		if err != nil {
			names = append(names, name(i))
			fmt.Fprintf(&lines, "\n%s: %v", name(i), err)
		}
	}
	if names == nil {
		return nil, nil
	}
	return names, errors.New(lines.String())
}
