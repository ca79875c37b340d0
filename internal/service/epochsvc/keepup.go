package epochsvc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/time/rate"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/service/addressbook"
	"github.com/quorate/quorate/internal/service/catchup"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

const (
	// A daemon visits a few peers when it starts, changes epoch or has a ceremony
	// fail, and then ever more slowly.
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
	reply := &epochpb.NextResponse{Certificate: data}
	if state, err := s.ledger.State(); err == nil && state.Current != nil {
		hash := state.Current.Manifest.Hash()
		reply.ManifestHash = hash[:]
	}
	return reply, nil
}

// Deliver implements [epochpb.EpochsServer]. Anyone may call it.
func (s *Service) Deliver(ctx context.Context, in *epochpb.DeliverRequest) (*epochpb.DeliverResponse, error) {
	if id := transport.PeerOf(ctx).Identity; id != nil && !s.mayDeliver(id.Fingerprint()) {
		return nil, transport.Busy("over the limit of %d certificates a second for one identity", deliveryRate)
	}
	c, err := ParseDelivery(in)
	if err != nil {
		return nil, err
	}
	_, err = catchup.Accept(s.ledger, c)
	reason, byRule := errors.AsType[ceremony.Reason](err)
	switch {
	case byRule && reason == ceremony.ErrStale:
		return nil, fault.Refused(reason) // without the home's path
	case byRule:
		s.rumours.Do(s.lookAround)
		return nil, err
	}
	if err := errors.Join(err, s.settle()); err != nil {
		return nil, s.private(err)
	}
	return &epochpb.DeliverResponse{}, nil
}

// ParseDelivery reads the certificate that a caller delivers, and does not verify it.
func ParseDelivery(in *epochpb.DeliverRequest) (*ceremony.Certificate, error) {
	if len(in.GetCertificate()) > ceremony.MaxRecordSize {
		return nil, fault.Input(fmt.Errorf("a certificate has at most %d bytes", ceremony.MaxRecordSize))
	}
	c, err := ceremony.ParseCertificate(in.GetCertificate())
	if err != nil {
		return nil, fault.Input(fmt.Errorf("the certificate is malformed: %w", err))
	}
	return c, nil
}

func (s *Service) mayDeliver(identity digest.Digest) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.deliveries[identity] == nil {
		if len(s.deliveries) >= maxDeliverers {
			clear(s.deliveries)
		}
		s.deliveries[identity] = rate.NewLimiter(deliveryRate, deliveryRate)
	}
	return s.deliveries[identity].Allow()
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
	s.lookAround()
	if m := state.Current.Manifest; state.Current.Holds() {
		s.host.Log.Info("epoch begins", "epoch", m.Epoch, "party", state.Current.Party.String(), "threshold", m.Threshold, "signers", m.Signers())
	} else if len(state.Pending) > 0 {
		s.host.Log.Warn("this home has left the group, and keeps its secrets of a pending epoch", "epoch", m.Epoch, "pending", state.Pending)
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

// keepUp fetches the certificates that the daemon has missed, and offers those
// that its peers have, until ctx ends.
func (s *Service) keepUp(ctx context.Context) {
	var reported string
	keeper := catchup.NewKeeper(s.host.Network, s.ledger)
	for pause := firstLook; ; {
		err := s.settle()
		if under := s.seated.Load(); under == nil || ceremony.Step(under.step.Load()) == ceremony.StepHello {
			err = errors.Join(err, keeper.Round(ctx), s.settle())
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
