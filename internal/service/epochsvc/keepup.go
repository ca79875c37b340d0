package epochsvc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/addressbook"
	"github.com/quorate/quorate/internal/service/catchup"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

const (
	// A daemon asks for certificates when it starts or a ceremony fails, and then
	// ever more slowly. At the slowest it asks only a few peers each time.
	firstLook   = 250 * time.Millisecond
	slowestLook = time.Minute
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
	if _, err = catchup.Accept(s.ledger, c); err != nil {
		s.lookAround()
	}
	return &epochpb.DeliverResponse{}, errors.Join(err, s.settle())
}

// settle has the daemon serve the epoch that its home is in.
func (s *Service) settle() error {
	s.settling <- struct{}{}
	defer func() { <-s.settling }()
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
			_, fetchErr := catchup.Run(ctx, s.host.Network, s.ledger, catchup.Options{Few: pause == slowestLook})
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
