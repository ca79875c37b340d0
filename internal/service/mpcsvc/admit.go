package mpcsvc

import (
	"bytes"
	"context"
	"errors"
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
	result error // nil once any job has made a signature
}

var errUnused = errors.New("the request ended without this signer's part in a signature")

// finish ends one job.
func (t *ticket) finish(err error) {
	defer t.jobs.Done()
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.result != nil {
		t.result = err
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
		admission.Finish(t.result)
	}()
	// The other members may take until the deadline to read the message.
	transport.SetIdle(ctx, max(time.Until(req.Deadline), time.Millisecond))
	err = stream.Send(&mpcpb.AdmitResponse{Step: &mpcpb.AdmitResponse_Admitted_{}})
	for err == nil {
		var next *mpcpb.AdmitRequest
		if next, err = stream.Recv(); err == nil {
			err = s.leadForHost(ctx, t, next.GetLead(), stream)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// leadForHost answers one Lead.
func (s *service) leadForHost(ctx context.Context, t *ticket, lead *mpcpb.AdmitRequest_Lead, stream mpcpb.MPC_AdmitServer) error {
	signers, err := parseSet(s.env.Manifest, lead.GetSigners(), s.self, s.self)
	if err != nil {
		return err
	}
	// The run reports from its own goroutine, and must not wait for the host.
	progress, done := make(chan int, 1), make(chan struct{})
	var signature []byte
	t.jobs.Add(1)
	go func() {
		defer close(done)
		signature, err = s.leadJob(ctx, t, signers, lead.GetKeepPool(), func(rejected int) {
			select {
			case progress <- rejected:
			default:
			}
		})
		t.finish(err)
	}()
	for waiting := true; waiting; {
		select {
		case rejected := <-progress:
			step := &mpcpb.AdmitResponse_Progress{Rejected: uint32(rejected)}
			_ = stream.Send(&mpcpb.AdmitResponse{Step: &mpcpb.AdmitResponse_Progress_{Progress: step}}) // the last Send fails too
		case <-done:
			waiting = false
		}
	}

	if why, ok := errors.AsType[complaints](err); ok {
		failed := new(mpcpb.AdmitResponse_Failed)
		for _, c := range why {
			failed.Complaints = append(failed.Complaints, c.wire())
		}
		return stream.Send(&mpcpb.AdmitResponse{Step: &mpcpb.AdmitResponse_Failed_{Failed: failed}})
	}
	if err != nil {
		return err
	}
	return stream.Send(&mpcpb.AdmitResponse{Step: &mpcpb.AdmitResponse_Signature{Signature: signature}})
}
