package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

const (
	// retryFor is how long a leader that is down or busy is tried again, which
	// carries a request over a restart.
	retryFor   = 2 * time.Second
	retryEvery = 100 * time.Millisecond

	// A leader that does not answer a ping in this time is given up: soon at
	// first, if another can lead, and otherwise late.
	hasty   = time.Second
	patient = transport.Patience
)

// signThroughLeader asks the coordinator, or one signer after another.
func signThroughLeader(ctx context.Context, s *Session, req *request.Request, message *request.Message, o Options) (*party.Signed, error) {
	ctx, cancel := context.WithDeadline(ctx, req.Deadline)
	defer cancel()
	if message == nil {
		message = request.Bytes(nil)
	}
	start := &nodepb.SignRequest_Start{Request: req.Marshal()}
	for _, i := range o.With {
		start.With = append(start.With, uint32(i))
	}
	if message.Size() <= feed.ChunkSize {
		start.Message = make([]byte, message.Size())
		if _, err := io.ReadFull(message.Open(), start.Message); err != nil {
			return nil, fault.Input(fmt.Errorf("%w: %w", feed.ErrSource, err))
		}
	}

	call := &signCall{Session: s, start: start, μ: &req.Mu, message: message, progress: o.Progress}
	leaders, patience := s.leaders(o.With), patient
	if len(leaders) > 1 {
		patience = hasty
	}
	for giveUp := time.Now().Add(retryFor); ; patience = patient {
		signed, failed := call.askInTurn(ctx, leaders, patience)
		if signed != nil {
			return signed, nil
		}
		for _, kind := range []error{feed.ErrSource, transport.ErrNoQuorum} {
			if k := slices.IndexFunc(failed, func(err error) bool { return errors.Is(err, kind) }); k >= 0 {
				err := errors.Unwrap(failed[k])
				// One host's word must not keep the client from mending the others' epoch.
				if other := slices.IndexFunc(failed, inAnotherEpoch); other >= 0 && other != k {
					err = fmt.Errorf("%w; %w", err, failed[other])
				}
				return nil, s.judge(err, failed, leaders)
			}
		}
		if ctx.Err() != nil || slices.ContainsFunc(failed, func(err error) bool { return !cannotLead(err) }) {
			return nil, failed
		}
		transient := slices.ContainsFunc(failed, func(err error) bool { return isTransient(err, patience) })
		if !transient || s.Local != nil || patience == patient && time.Now().After(giveUp) {
			switch err := s.judge(failed, failed, leaders); {
			case len(leaders) == 1:
				return nil, err
			case errors.Is(err, fault.ErrDenied):
				return nil, fmt.Errorf("%w: too many signers refused the request: %w", transport.ErrNoQuorum, err)
			default:
				return nil, fmt.Errorf("%w: no signer would lead: %w", transport.ErrNoQuorum, err)
			}
		}
		select {
		case <-time.After(retryEvery):
		case <-ctx.Done():
			return nil, fmt.Errorf("%w (%w)", failed, ctx.Err())
		}
	}
}

// judge marks err as a denial if the leaders' own refusals leave too few to sign.
func (s *Session) judge(err error, failed failures, leaders []group.Party) error {
	var own []fault.Refusal
	for _, why := range failed {
		if f, ok := errors.AsType[*leaderFailure](why); ok {
			own = append(own, transport.RefusalBy(f.leader, f.err)...)
		}
	}
	if len(leaders)-len(own) < min(s.Manifest.Threshold, len(leaders)) {
		return fault.Denied(err, own...)
	}
	return err
}

// cannotLead reports whether err is the leader's own, so that another may do better.
func cannotLead(err error) bool {
	return errors.Is(err, transport.ErrUnavailable) || errors.Is(err, transport.ErrBusy) ||
		errors.Is(err, transport.ErrWrongEpoch) || errors.Is(err, fault.ErrRefused) || errors.Is(err, party.ErrSilent)
}

func isTransient(err error, patience time.Duration) bool {
	if errors.Is(err, transport.ErrUnknownToPeer) || errors.Is(err, transport.ErrWrongIdentity) {
		return false
	}
	return errors.Is(err, transport.ErrUnavailable) || errors.Is(err, transport.ErrBusy) || errors.Is(err, party.ErrSilent) && patience == hasty
}

// A leaderFailure is what one leader answered.
type leaderFailure struct {
	leader group.Party
	err    error
}

func (f *leaderFailure) Error() string { return fmt.Sprintf("%s: %v", f.leader, f.err) }
func (f *leaderFailure) Unwrap() error { return f.err }

// failures are the errors of several parties, as one line.
type failures []error

func (f failures) Unwrap() []error { return f }

func (f failures) Error() string {
	texts := make([]string, len(f))
	for i, err := range f {
		texts[i] = err.Error()
	}
	return strings.Join(texts, "; ")
}

// leaders lists who can lead a signature, the one that last did first.
func (s *Session) leaders(with []int) []group.Party {
	if s.Manifest.Profile == group.ProfileCoordinator {
		return []group.Party{group.Coordinator}
	}
	leaders := s.Manifest.Parties()
	if len(with) > 0 {
		leaders = slices.DeleteFunc(leaders, func(p group.Party) bool { return !slices.Contains(with, p.Index) })
	}
	first := max(slices.Index(leaders, group.Signer(int(s.leader.Load()))), 0)
	return slices.Concat(leaders[first:], leaders[:first])
}
