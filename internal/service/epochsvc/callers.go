package epochsvc

import (
	"context"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/protocol/ceremony"
	"github.com/quorate/quorate/internal/transport/rpc/epochpb"
)

// callers are all who have asked this party to start one proposal. Any member
// may, so the first must not be able to keep the proposer out, nor end the
// ceremony by hanging up.
type callers struct {
	mu     sync.Mutex
	steps  map[chan ceremony.Step]struct{}
	meetBy time.Time // when to give up on participants that have not taken their seats
	// gone closes once nobody has been attached for callTime. That ends the wait
	// for the others, and not a ceremony that has begun.
	gone   chan struct{}
	closed bool
	linger *time.Timer

	// done closes when the result is there.
	done        chan struct{}
	certificate *ceremony.Certificate
	err         error
}

func newCallers(meetBy time.Time) *callers {
	return &callers{steps: map[chan ceremony.Step]struct{}{}, meetBy: meetBy, gone: make(chan struct{}), done: make(chan struct{})}
}

// attach returns a caller's feed of steps, or nil if the seat has been given up.
func (c *callers) attach() chan ceremony.Step {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil
	}
	if c.linger != nil {
		c.linger.Stop()
	}
	steps := make(chan ceremony.Step, ceremony.StepSign)
	c.steps[steps], c.meetBy = struct{}{}, time.Now().Add(meetingTime)
	return steps
}

func (c *callers) detach(steps chan ceremony.Step) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if delete(c.steps, steps); len(c.steps) > 0 {
		return
	}
	// The proposer's own call may be on its way.
	c.linger = time.AfterFunc(callTime, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if len(c.steps) == 0 && !c.closed {
			c.closed = true
			close(c.gone)
		}
	})
}

func (c *callers) late() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Now().After(c.meetBy)
}

// tell never waits: a caller that does not read holds nothing up.
func (c *callers) tell(step ceremony.Step) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for steps := range c.steps {
		select {
		case steps <- step:
		default:
		}
	}
}

// report takes part, or attaches to the same ceremony, and tells the caller of
// Start how it goes.
func (s *Service) report(under *activeCeremony, stream epochpb.Epochs_StartServer) error {
	ctx := stream.Context()
	c, steps, err := s.attach(ctx, under)
	if err != nil {
		return err
	}
	defer c.detach(steps)
	for {
		select {
		case step := <-steps:
			_ = stream.Send(&epochpb.StartResponse{Step: uint32(step)})
		case <-ctx.Done():
			return ctx.Err()
		case <-c.done:
			if len(steps) > 0 {
				continue
			}
			if c.certificate != nil {
				_ = stream.Send(&epochpb.StartResponse{Certificate: c.certificate.Marshal()})
			}
			return fault.Refused(c.err)
		}
	}
}

// attach joins the callers of the ceremony, which it begins if there are none.
func (s *Service) attach(ctx context.Context, under *activeCeremony) (*callers, chan ceremony.Step, error) {
	for {
		s.mu.Lock()
		c, begun := s.started[under.Hash()]
		if !begun {
			c = under.callers
			s.started[under.Hash()] = c
		}
		steps := c.attach()
		s.mu.Unlock()
		if !begun {
			go s.hold(under)
		}
		if steps != nil {
			return c, steps, nil
		}
		select {
		case <-c.done:
			if c.certificate != nil {
				return c, nil, nil
			}
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		}
	}
}

func (s *Service) hold(under *activeCeremony) {
	c := under.callers
	c.certificate, c.err = s.sit(under)
	s.mu.Lock()
	delete(s.started, under.Hash())
	s.mu.Unlock()
	close(c.done)
	if under.ends != nil {
		under.ends(c.err)
	}
}
