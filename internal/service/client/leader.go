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
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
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

	leaders, patience := s.leaders(o.With), patient
	if len(leaders) > 1 {
		patience = hasty
	}
	for giveUp := time.Now().Add(retryFor); ; patience = patient {
		var failed failures
		transient := false
		for _, leader := range leaders {
			signed, err := s.ask(ctx, leader, start, message, o, patience)
			switch {
			case err == nil:
				s.leader.Store(int64(leader.Index))
				return signed, nil
			case errors.Is(err, transport.ErrNoQuorum), errors.Is(err, feed.ErrSource):
				return nil, err
			}
			failed = append(failed, fmt.Errorf("%s: %w", leader, err))
			if ctx.Err() != nil || !cannotLead(err) {
				return nil, failed
			}
			transient = transient || isTransient(err, patience)
		}
		if !transient || s.Local != nil || patience == patient && time.Now().After(giveUp) {
			if len(leaders) > 1 {
				return nil, fmt.Errorf("%w: no signer would lead: %w", transport.ErrNoQuorum, failed)
			}
			return nil, failed
		}
		select {
		case <-time.After(retryEvery):
		case <-ctx.Done():
			return nil, fmt.Errorf("%w (%w)", failed, ctx.Err())
		}
	}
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

// ask runs one request with one leader.
func (s *Session) ask(ctx context.Context, leader group.Party, start *nodepb.SignRequest_Start, message *request.Message, o Options, patience time.Duration) (*party.Signed, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	conn := s.Dial(leader)
	if s.Local == nil {
		party.Watch(ctx, conn, patience, cancel)
	}
	signed, err := converse(ctx, nodepb.NewSigningClient(conn), start, message, o.Progress)
	if cause := context.Cause(ctx); err != nil && errors.Is(cause, party.ErrSilent) {
		return nil, cause
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("no signature came in time: %w", err)
	}
	return signed, err
}

func converse(ctx context.Context, leader nodepb.SigningClient, start *nodepb.SignRequest_Start, message *request.Message, progress func(party.Progress)) (*party.Signed, error) {
	stream, err := leader.Sign(ctx)
	if err != nil {
		return nil, err
	}
	// A send fails with io.EOF when the leader has ended the call, and Recv tells why.
	err = stream.Send(&nodepb.SignRequest{Step: &nodepb.SignRequest_Start_{Start: start}})
	for err == nil || errors.Is(err, io.EOF) && !errors.Is(err, feed.ErrSource) {
		var reply *nodepb.SignResponse
		if reply, err = stream.Recv(); errors.Is(err, io.EOF) {
			return nil, errors.New("it ended the call without a signature")
		} else if err != nil {
			return nil, err
		}
		switch step := reply.GetStep().(type) {
		case *nodepb.SignResponse_Signed_:
			signed := &party.Signed{Signature: step.Signed.GetSignature()}
			for _, i := range step.Signed.GetSigners() {
				signed.Signers = append(signed.Signers, int(min(i, group.MaxSigners+1)))
			}
			return signed, nil
		case *nodepb.SignResponse_Progress_:
			progress(party.Progress{Stage: step.Progress.GetStage(), Done: step.Progress.GetDone(), Total: step.Progress.GetTotal()})
		case *nodepb.SignResponse_Read_:
			offset, size := step.Read.GetOffset(), uint64(step.Read.GetSize())
			if whole := uint64(message.Size()); offset > whole || size > whole-offset {
				return nil, errors.New("it asked for bytes beyond the end of the message")
			}
			err = feed.SendPart(message, int64(offset), int64(size), func(c *commonpb.Chunk) error {
				return stream.Send(&nodepb.SignRequest{Step: &nodepb.SignRequest_Chunk{Chunk: c}})
			})
		}
	}
	return nil, err
}
