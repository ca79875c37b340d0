package epochsvc

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rogpeppe/go-internal/lockedfile"

	"github.com/quorate/quorate/internal/base/atomicfile"
	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/addressbook"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

const (
	// A daemon asks for certificates when it starts or a ceremony fails, and then
	// ever more slowly. At the slowest it asks only a few peers each time.
	firstLook   = 250 * time.Millisecond
	slowestLook = time.Minute
	fewPeers    = 3

	lockFile = ".lock"
)

// Next implements [epochpb.EpochsServer].
func (s *Service) Next(ctx context.Context, in *epochpb.NextRequest) (*epochpb.NextResponse, error) {
	if limit := s.limits[transport.PeerOf(ctx).Access]; limit != nil && limit.Wait(ctx) != nil {
		return nil, transport.Busy("over the limit of %d certificates a second", chainRate)
	}
	data, err := s.ledger.Next(in.GetAfter())
	if err != nil {
		return nil, s.private(err)
	}
	return &epochpb.NextResponse{Certificate: data}, nil
}

// Deliver implements [epochpb.EpochsServer].
func (s *Service) Deliver(_ context.Context, in *epochpb.DeliverRequest) (*epochpb.DeliverResponse, error) {
	c, err := ceremony.ParseCertificate(in.GetCertificate())
	if err != nil {
		return nil, fault.Input(fmt.Errorf("the certificate is malformed: %w", err))
	}
	if _, err = Accept(s.ledger, c); err != nil {
		s.lookAround()
	}
	return &epochpb.DeliverResponse{}, errors.Join(err, s.settle())
}

// Accept is [ceremony.Ledger.Accept] for a home that other processes may be
// using, such as a client's. The home's config.toml follows.
func Accept(ledger *ceremony.Ledger, c *ceremony.Certificate) (bool, error) {
	path := ledger.Home().Path(lockFile)
	unlock, err := lockedfile.MutexAt(path).Lock()
	if err != nil {
		return false, atomicfile.Explain(path, err)
	}
	defer unlock()
	moved, err := ledger.Accept(c)
	if err != nil {
		return false, err
	}
	return moved, addressbook.Follow(ledger)
}

// settle has the daemon serve the epoch that its home is in.
func (s *Service) settle() error {
	s.settling.Lock()
	defer s.settling.Unlock()
	state, err := s.ledger.State()
	if err != nil || state.Current == nil {
		return err
	}
	// The new epoch is served even if its addresses could not be written.
	err = addressbook.Follow(s.ledger)
	env := s.host.Env()
	if env == nil && !state.Current.Holds() || env != nil && env.Manifest.Hash() == state.Current.Manifest.Hash() {
		return err
	}
	if err := s.host.Reload(); err != nil {
		return err
	}
	if m := state.Current.Manifest; state.Current.Holds() {
		s.host.Log.Info("epoch begins", "epoch", m.Epoch, "party", state.Current.Party.String(), "threshold", m.Threshold, "signers", m.Signers())
	} else {
		s.host.Log.Warn("this home has left the group, and its secrets are erased; it now only passes certificates on", "epoch", m.Epoch)
	}
	return err
}

func (s *Service) lookAround() {
	select {
	case s.nudge <- struct{}{}:
	default:
	}
}

// keepUp fetches the certificates that the daemon has missed, until ctx ends.
func (s *Service) keepUp(ctx context.Context) {
	var reported string
	for pause := firstLook; ; {
		err := s.settle()
		if s.seated.Load() == nil {
			_, fetchErr := catchUp(ctx, s.ledger, nil, pause == slowestLook)
			if _, refused := errors.AsType[ceremony.Reason](fetchErr); refused {
				err = errors.Join(err, fetchErr)
			}
			err = errors.Join(err, s.settle())
		}
		if err != nil && err.Error() != reported && ctx.Err() == nil {
			reported = err.Error()
			s.host.Log.Error("cannot follow the group's epochs", "error", err)
		}
		select {
		case <-time.After(pause):
			pause = min(4*pause, slowestLook)
		case <-s.nudge:
			pause = firstLook
		case <-ctx.Done():
			return
		}
	}
}

// CatchUp brings an unlocked home to the latest epoch that it can prove. It asks
// the peers in config.toml, and those at the further addresses. It reports
// whether the home has moved.
func CatchUp(ctx context.Context, home *store.Home, further ...string) (bool, error) {
	return catchUp(ctx, ceremony.NewLedger(home), further, false)
}

func catchUp(ctx context.Context, ledger *ceremony.Ledger, further []string, few bool) (moved bool, err error) {
	id, err := ledger.Identity()
	if err != nil {
		return false, err
	}
	dialer := transport.TCP{}.Dialer(id, digest.Digest{})
	defer id.Wipe()
	defer dialer.Close()
	for {
		state, err := ledger.State()
		if err != nil {
			return moved, err
		}
		addresses, err := knownAddresses(ledger.Home(), state, further)
		if err != nil {
			return moved, err
		}
		if few && len(state.Pending) == 0 && len(addresses) > fewPeers {
			first := anyBelow(int64(len(addresses) - fewPeers + 1))
			addresses = addresses[first : first+fewPeers]
		}
		after := state.Number()
		if state.Current == nil && len(state.Pending) > 0 {
			after = slices.Max(state.Pending) - 1
		}
		stepped, err := fetch(ctx, dialer, addresses, after, func(c *ceremony.Certificate) (bool, error) { return Accept(ledger, c) })
		if !stepped {
			// Peers that cannot be reached from the new epoch are no failure of this one.
			if _, refused := errors.AsType[ceremony.Reason](err); moved && !refused {
				err = nil
			}
			return moved, err
		}
		moved = true
	}
}

// knownAddresses lists everyone who may hold a certificate for this home.
func knownAddresses(home *store.Home, state *ceremony.State, further []string) ([]string, error) {
	settings, err := config.Load(home.Path(store.ConfigFile))
	if err != nil {
		return nil, err
	}
	if state.Current != nil {
		delete(settings.Peers, state.Current.Party)
	}
	addresses := slices.AppendSeq(slices.Clone(further), maps.Values(settings.Peers))
	if len(state.Pending) > 0 {
		data, err := home.ReadFile(seatedFile)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		if p, err := ceremony.ParseProposal(data); err == nil && p.Operation != ceremony.Refresh {
			for _, seat := range p.Seats {
				addresses = append(addresses, seat.Address)
			}
		}
	}
	slices.Sort(addresses)
	return slices.DeleteFunc(slices.Compact(addresses), func(a string) bool { return a == "" }), nil
}

// fetch asks all the addresses at once for their first certificate above after,
// and stops at the first that take accepts. Nobody is pinned, since their present
// keys may be unknown and a certificate proves itself.
//
// Without one, the error is what take refused, or else that nobody answered.
func fetch(ctx context.Context, dialer transport.Dialer, addresses []string, after uint64, take func(*ceremony.Certificate) (bool, error)) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, callTime)
	defer cancel()
	var mu sync.Mutex
	var taken, answered bool
	var refusal error
	errs := make([]error, len(addresses))
	var wg sync.WaitGroup
	for i, address := range addresses {
		wg.Go(func() {
			var reply *epochpb.NextResponse
			reply, errs[i] = epochpb.NewEpochsClient(dialer.Dial(transport.Target{Address: address})).Next(ctx, &epochpb.NextRequest{After: after})
			mu.Lock()
			defer mu.Unlock()
			answered = answered || errs[i] == nil
			if taken || len(reply.GetCertificate()) == 0 {
				return
			}
			c, err := ceremony.ParseCertificate(reply.GetCertificate())
			if err == nil {
				taken, err = take(c)
			}
			if err != nil {
				refusal = fmt.Errorf("the certificate from %s: %w", address, err)
			}
			if taken {
				cancel()
			}
		})
	}
	wg.Wait()
	if taken || answered {
		return taken, refusal
	}
	_, why := failures(errs, func(i int) string { return addresses[i] })
	return false, fault.Refused(errors.Join(errors.New("no party of the group answers; check the addresses in config.toml"), why))
}
