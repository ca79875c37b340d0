package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

const (
	// shortSilence is how long a leader may say nothing before another is asked as
	// well. Twice the time that leaders have lately needed is added, up to longSilence.
	shortSilence = 700 * time.Millisecond
	longSilence  = 10 * time.Second
	// longTalk is how long it may report progress instead, at T = 2, for a short message.
	longTalk = 30 * time.Second
)

// A signCall is one request on its way to the leaders.
type signCall struct {
	*Session
	start    *nodepb.SignRequest_Start
	μ        *[mldsa.MuSize]byte
	message  *request.Message
	progress func(party.Progress)

	mu       sync.Mutex
	reported party.Progress
}

// askInTurn asks the next leader when those before it have failed or fallen
// silent, and takes the first signature. One of any T leaders is honest, so no
// more are asked at once, and the word of T that there is no quorum is final.
func (c *signCall) askInTurn(ctx context.Context, leaders []group.Party, patience time.Duration) (*party.Signed, failures) {
	type answer struct {
		k      int
		signed *party.Signed
		err    error
	}
	var calls sync.WaitGroup
	defer calls.Wait() // none may read the message afterwards
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers, overdue := make(chan answer, len(leaders)), make(chan int, len(leaders))
	enough := c.Manifest.Threshold
	if c.Local != nil {
		enough = 1
	}

	var failed failures
	asked, open, verdicts, askNext := 0, 0, 0, true
	for {
		if askNext && asked < len(leaders) && open+verdicts < enough && ctx.Err() == nil {
			k := asked
			calls.Go(func() {
				signed, err := c.ask(ctx, leaders[k], patience, sync.OnceFunc(func() { overdue <- k }))
				answers <- answer{k, signed, err}
			})
			asked, open, askNext = asked+1, open+1, false
		}
		if open == 0 {
			if failed == nil {
				failed = failures{ctx.Err()}
			}
			return nil, failed
		}
		select {
		case k := <-overdue:
			askNext = askNext || k == asked-1
		case a := <-answers:
			if a.err == nil {
				c.leader.Store(int64(leaders[a.k].Index))
				return a.signed, nil
			}
			failed = append(failed, &leaderFailure{leaders[a.k], a.err})
			if errors.Is(a.err, feed.ErrSource) {
				return nil, failed
			}
			if !cannotLead(a.err) || errors.Is(a.err, transport.ErrNoQuorum) {
				verdicts++
			}
			open, askNext = open-1, askNext || a.k == asked-1
		}
	}
}

// ask runs the request with one leader. It calls overdue, and goes on, if the
// leader takes too long.
func (c *signCall) ask(ctx context.Context, leader group.Party, patience time.Duration, overdue func()) (*party.Signed, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	conn, heard := c.Dial(leader), func() {}
	if c.Local == nil {
		party.Watch(ctx, conn, patience, cancel)
		began, peers, usual := time.Now(), c.Manifest.Threshold-1, time.Duration(c.firstReply.Load())
		silence := min(time.Duration(peers)*shortSilence+2*usual, longSilence)
		silent := time.AfterFunc(silence, overdue)
		defer silent.Stop()
		defer time.AfterFunc(time.Duration(peers*peers)*longTalk+time.Duration(min(c.message.Size()>>20, 1<<20))*time.Second, overdue).Stop()
		measure := sync.OnceFunc(func() { c.firstReply.Store(int64(max(time.Since(began), usual-usual/4))) })
		heard = func() {
			measure()
			silent.Reset(silence)
		}
	}
	signed, err := c.converse(ctx, nodepb.NewSigningClient(conn), heard)
	switch cause := context.Cause(ctx); {
	// Where there are other leaders, a wrong signature must not end the search.
	case err == nil && leader != group.Coordinator && c.Manifest.Key.VerifyMu(c.μ, signed.Signature) != nil:
		return nil, errBadSignature
	case err != nil && errors.Is(cause, party.ErrSilent):
		return nil, cause
	case errors.Is(err, context.DeadlineExceeded):
		return nil, fmt.Errorf("no signature came in time: %w", err)
	}
	return signed, err
}

// report passes on what is new, from one leader at a time.
func (c *signCall) report(p party.Progress) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if p != c.reported {
		c.reported = p
		c.progress(p)
	}
}

func (c *signCall) converse(ctx context.Context, leader nodepb.SigningClient, heard func()) (*party.Signed, error) {
	stream, err := leader.Sign(ctx)
	if err != nil {
		return nil, err
	}
	// A send fails with io.EOF when the leader has ended the call, and Recv tells why.
	err = stream.Send(&nodepb.SignRequest{Step: &nodepb.SignRequest_Start_{Start: c.start}})
	for err == nil || errors.Is(err, io.EOF) && !errors.Is(err, feed.ErrSource) {
		var reply *nodepb.SignResponse
		if reply, err = stream.Recv(); errors.Is(err, io.EOF) {
			return nil, errors.New("it ended the call without a signature")
		} else if err != nil {
			return nil, err
		}
		heard()
		switch step := reply.GetStep().(type) {
		case *nodepb.SignResponse_Signed_:
			signed := &party.Signed{Signature: step.Signed.GetSignature()}
			for _, i := range step.Signed.GetSigners() {
				signed.Signers = append(signed.Signers, int(min(i, group.MaxSigners+1)))
			}
			return signed, nil
		case *nodepb.SignResponse_Progress_:
			c.report(party.Progress{Stage: step.Progress.GetStage(), Done: step.Progress.GetDone(), Total: step.Progress.GetTotal()})
		case *nodepb.SignResponse_Read_:
			offset, size := step.Read.GetOffset(), uint64(step.Read.GetSize())
			if whole := uint64(c.message.Size()); offset > whole || size > whole-offset {
				return nil, errors.New("it asked for bytes beyond the end of the message")
			}
			err = feed.SendPart(c.message, int64(offset), int64(size), func(chunk *commonpb.Chunk) error {
				heard()
				return stream.Send(&nodepb.SignRequest{Step: &nodepb.SignRequest_Chunk{Chunk: chunk}})
			})
		}
	}
	return nil, err
}
