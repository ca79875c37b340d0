package node

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// The limits that docs/service.md states. A long message is one of more than a
// chunk; those over the limit wait their turn.
const (
	maxOpenRequests       = 256
	maxLongMessages       = 4
	maxLongMessagesOfOne  = 2
	maxTimeToExplainDelay = 250 * time.Millisecond
)

// An intake takes clients' requests for a Leader.
type intake struct {
	metrics *metrics
	opened  time.Time
	open    chan struct{}
	long    chan struct{}

	mu     sync.Mutex
	longOf map[digest.Digest]chan struct{}
}

func newIntake(m *metrics) *intake {
	return &intake{
		metrics: m, opened: time.Now(), open: make(chan struct{}, maxOpenRequests), long: make(chan struct{}, maxLongMessages),
		longOf: map[digest.Digest]chan struct{}{},
	}
}

func (in *intake) register(routes *transport.Routes, env *party.Env, leader party.Leader) {
	routes.Add(&nodepb.Signing_ServiceDesc, signingService{intake: in, env: env, leader: leader}, transport.Rules{
		nodepb.Signing_Sign_FullMethodName: {Allow: transport.Clients, Idle: transport.Patience},
	})
}

// With more than crowd requests open, new ones are let in together, once a wave.
// They then share syncs and packets at every party, and would queue in any case.
const (
	crowd = 12
	wave  = 20 * time.Millisecond
)

func (in *intake) awaitWave() {
	if len(in.open) > crowd {
		time.Sleep(wave - time.Since(in.opened)%wave)
	}
}

// awaitTurn returns when the client may stream one more long message.
func (in *intake) awaitTurn(ctx context.Context, client digest.Digest) (release func(), err error) {
	in.mu.Lock()
	own := in.longOf[client]
	if own == nil {
		own = make(chan struct{}, maxLongMessagesOfOne)
		in.longOf[client] = own
	}
	in.mu.Unlock()
	select {
	case own <- struct{}{}:
		select {
		case in.long <- struct{}{}:
			return func() { <-in.long; <-own }, nil
		case <-ctx.Done():
			<-own
		}
	case <-ctx.Done():
	}
	return nil, transport.Busy("the deadline passed while other long messages were being signed")
}

type signingService struct {
	nodepb.UnimplementedSigningServer
	intake *intake
	env    *party.Env
	leader party.Leader
}

func (s signingService) Sign(stream nodepb.Signing_SignServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	began, m := time.Now(), s.intake.metrics
	select {
	case s.intake.open <- struct{}{}:
		m.open.Inc()
		defer func() { <-s.intake.open; m.open.Dec() }()
	default:
		m.requests.WithLabelValues("busy").Inc()
		return transport.Busy("over the limit of %d open requests", maxOpenRequests)
	}

	client := newClientStream(stream)
	defer client.close()
	signed, err := s.sign(client, first.GetStart())
	m.requests.WithLabelValues(resultOf(err)).Inc()
	if err != nil {
		return err
	}
	m.seconds.Observe(time.Since(began).Seconds())
	reply := &nodepb.SignResponse_Signed{Signature: signed.Signature}
	for _, i := range signed.Signers {
		reply.Signers = append(reply.Signers, uint32(i))
	}
	return client.send(&nodepb.SignResponse{Step: &nodepb.SignResponse_Signed_{Signed: reply}})
}

func resultOf(err error) string {
	switch {
	case err == nil:
		return "signed"
	case errors.Is(err, party.ErrNoQuorum):
		return "no_quorum"
	case errors.Is(err, fault.ErrRefused):
		return "refused"
	case errors.Is(err, fault.ErrInput):
		return "malformed"
	}
	return "failed"
}

func (s signingService) sign(client *clientStream, start *nodepb.SignRequest_Start) (*party.Signed, error) {
	job, err := s.parse(client, start)
	if err != nil {
		return nil, err
	}
	req := job.Request
	ctx, cancel := context.WithDeadline(client.Context(), earlyDeadline(client.Context(), req))
	defer cancel()

	var message io.Reader = job.Message.Open()
	if req.Size > feed.ChunkSize {
		release, err := s.intake.awaitTurn(ctx, req.Client.Fingerprint())
		if err != nil {
			return nil, err
		}
		defer release()
		message = bufio.NewReaderSize(message, feed.ReadSize)
	}
	s.intake.awaitWave()
	admission, err := s.env.Admit(ctx, req, message)
	if err != nil {
		return nil, err
	}
	signed, err := s.leader.Sign(ctx, job)
	if err == nil && s.env.Manifest.Key.VerifyMu(&admission.Mu, signed.Signature) != nil {
		err = errors.New("the signature did not verify, and was withheld")
	}
	if err == nil {
		admission.How = signed.How
	}
	admission.Finish(err)
	if err != nil {
		s.env.Log.Warn("request failed", "request", req.ID.String(), "client", admission.Client, "error", err)
		return nil, groupFailure{err}
	}
	s.env.Log.Debug("request signed", "request", req.ID.String(), "client", admission.Client, "signers", signed.Signers)
	return signed, nil
}

// earlyDeadline leaves time for the reason of a delay to reach the client.
func earlyDeadline(ctx context.Context, req *request.Request) time.Time {
	deadline := req.Deadline
	if call, ok := ctx.Deadline(); ok && call.Before(deadline) {
		deadline = call
	}
	return deadline.Add(-min(time.Until(deadline)/10, maxTimeToExplainDelay))
}

// A groupFailure is a Leader's error on one line. It keeps a signer's refusal
// from passing for the leader's own.
type groupFailure struct{ err error }

func (g groupFailure) Error() string { return strings.ReplaceAll(g.err.Error(), "\n", "; ") }

func (g groupFailure) Refusals() []fault.Refusal { return fault.Refusals(g.err) }

func (g groupFailure) Is(target error) bool {
	return (errors.Is(target, party.ErrNoQuorum) || errors.Is(target, fault.ErrDenied)) && errors.Is(g.err, target)
}

func (s signingService) parse(client *clientStream, start *nodepb.SignRequest_Start) (*party.AdmittedRequest, error) {
	req, err := request.Parse(start.GetRequest())
	if err != nil {
		return nil, fault.Input(err)
	}
	if !req.Client.Equal(transport.PeerOf(client.Context()).Identity) {
		return nil, fault.Refused(errors.New("the request was made by another client than the one that sent it"))
	}
	job := &party.AdmittedRequest{Request: req, Message: request.Bytes(start.GetMessage()), Progress: client.progress}
	if req.Size > feed.ChunkSize {
		job.Message = request.At(client, req.Size)
	}

	m := s.env.Manifest
	if len(start.GetWith()) > m.Signers() {
		return nil, fault.Input(fmt.Errorf("the request names %d signers, and the group has %d", len(start.GetWith()), m.Signers()))
	}
	for _, i := range start.GetWith() {
		job.With = append(job.With, int(min(i, group.MaxSigners+1)))
	}
	if job.With == nil {
		for i := range m.Signers() {
			job.With = append(job.With, i+1)
		}
	}
	slices.Sort(job.With)
	return job, m.CheckSigners(job.With)
}
