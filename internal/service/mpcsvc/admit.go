package mpcsvc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
	"github.com/quorate/quorate/internal/transport/rpc/mpcpb"
)

// A ticket lets this signer's runs sign the μ of a request that it has admitted.
type ticket struct {
	name     digest.Digest // the request's hash
	μ        [mldsa.MuSize]byte
	deadline time.Time

	jobs   sync.WaitGroup
	mu     sync.Mutex
	result error  // nil once any job has made a signature
	how    string // of that job
}

var errUnused = errors.New("the request ended without this signer's part in a signature")

// finish ends one job.
func (t *ticket) finish(how string, err error) {
	defer t.jobs.Done()
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.result != nil {
		t.how, t.result = how, err
	}
}

// tickets are the only way from a job's name to a μ.
type tickets struct {
	mu   sync.Mutex
	open []*ticket
}

// issue is for a request that this signer has admitted, and nothing else.
func (ts *tickets) issue(req *request.Request) *ticket {
	t := &ticket{name: req.Hash(), μ: req.Mu, deadline: req.Deadline, result: errUnused}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.open = append(ts.open, t)
	return t
}

// begin returns the newest ticket of that name, or nil. The caller finishes the job.
func (ts *tickets) begin(name []byte) *ticket {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	for _, t := range slices.Backward(ts.open) {
		if bytes.Equal(t.name[:], name) && time.Now().Before(t.deadline) {
			t.jobs.Add(1)
			return t
		}
	}
	return nil
}

// withdraw lets no more jobs begin.
func (ts *tickets) withdraw(t *ticket) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.open = slices.DeleteFunc(ts.open, func(other *ticket) bool { return other == t })
}

// Admit is a member's side of one request, which it admits by its own policy.
func (s *service) Admit(stream mpcpb.MPC_AdmitServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	req, err := request.Parse(first.GetOffer().GetRequest())
	if err != nil {
		return fault.Input(err)
	}
	if s.unfit != nil {
		return s.unfit
	}
	ctx, cancel := context.WithDeadline(stream.Context(), req.Deadline)
	defer cancel()
	var message io.Reader = bytes.NewReader(first.GetOffer().GetMessage())
	if req.Size > feed.ChunkSize {
		message = feed.Receive(req.Size, func() (*commonpb.Chunk, error) {
			m, err := stream.Recv()
			return m.GetChunk(), err
		})
	}
	admission, err := s.env.Admit(ctx, req, message)
	if err != nil {
		return err
	}

	t := s.tickets.issue(req)
	defer func() {
		s.tickets.withdraw(t)
		t.jobs.Wait()
		admission.How = t.how
		admission.Finish(t.result)
	}()
	// The other members may take until the deadline to read the message.
	transport.SetIdle(ctx, max(time.Until(req.Deadline), time.Millisecond))
	admitted := &mpcpb.AdmitResponse_Admitted{Majority: true}
	if err := stream.Send(&mpcpb.AdmitResponse{Step: &mpcpb.AdmitResponse_Admitted_{Admitted: admitted}}); err != nil {
		return err
	}
	return s.leadForHost(ctx, t, stream)
}

// leadForHost answers the host's Leads side by side, until it ends the call.
func (s *service) leadForHost(ctx context.Context, t *ticket, stream mpcpb.MPC_AdmitServer) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	turn := make(chan struct{}, 1)
	send := func(m *mpcpb.AdmitResponse) {
		turn <- struct{}{}
		defer func() { <-turn }()
		_ = stream.Send(m) // Recv fails too
	}
	for leads := 0; ; leads++ {
		next, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		signers, err := parseSet(s.env.Manifest, next.GetLead().GetSigners(), s.self, s.self)
		if err != nil {
			return err
		}
		if leads == maxTries {
			return fault.Input(fmt.Errorf("a host may ask for %d jobs for one request", maxTries))
		}
		t.jobs.Add(1)
		go func() { t.finish(s.describe(signers), s.answerLead(ctx, t, signers, next.GetLead(), send)) }()
	}
}
