package coordsvc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/pki/attestation"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
)

// A call is the coordinator's stream to one signer, for one request. Once the
// signer has admitted the request, it is the link.Conn of the protocol.
type call struct {
	signer int
	cancel context.CancelCauseFunc
	// waiting is when the present wait for the signer began, or nil while the
	// wait is for the client's next bytes.
	waiting atomic.Pointer[time.Time]

	settled chan struct{} // closed once stream or err is set
	stream  coordpb.Signer_ContributeClient
	err     error
}

func (c *call) awaitSigner() {
	now := time.Now()
	c.waiting.Store(&now)
}

// stalled is how long the signer has kept the call waiting.
func (c *call) stalled() time.Duration {
	if since := c.waiting.Load(); since != nil {
		return time.Since(*since)
	}
	return 0
}

func (c *call) pending() bool {
	select {
	case <-c.settled:
		return false
	default:
		return true
	}
}

// offer passes the request to the signer, and waits for its decision.
func (l *leader) offer(ctx context.Context, c *call, offer *coordpb.ContributeRequest_Offer, job *party.AdmittedRequest) error {
	conn := l.env.Dial(group.Signer(c.signer))
	for _, withEvidence := range []bool{false, true} {
		stream, err := coordpb.NewSignerClient(conn).Contribute(ctx)
		if err != nil {
			return err
		}
		if withEvidence {
			evidence, err := l.evidence[c.signer-1].on(stream.Context(), l.env)
			if err != nil {
				return fault.Refused(fmt.Errorf("it requires an attestation, and the coordinator has none: %w", err))
			}
			offer = &coordpb.ContributeRequest_Offer{Request: offer.GetRequest(), Message: offer.GetMessage(), Evidence: evidence}
		}
		err = stream.Send(&coordpb.ContributeRequest{Step: &coordpb.ContributeRequest_Offer_{Offer: offer}})
		if err == nil && job.Request.Size > feed.ChunkSize {
			c.waiting.Store(nil)
			err = feed.Send(job.Message, func(chunk *commonpb.Chunk) error {
				c.awaitSigner()
				defer c.waiting.Store(nil)
				return stream.Send(&coordpb.ContributeRequest{Step: &coordpb.ContributeRequest_Chunk{Chunk: chunk}})
			})
			c.awaitSigner()
		}
		// A send fails with io.EOF when the signer has ended the call, and Recv tells why.
		if errors.Is(err, feed.ErrSource) || err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		reply, err := stream.Recv()
		if err != nil {
			return hungUp(err)
		}
		switch reply.GetStep().(type) {
		case *coordpb.ContributeResponse_Admitted_:
			c.stream = stream
			return nil
		case *coordpb.ContributeResponse_NeedEvidence_:
			continue
		}
		break
	}
	return errors.New("its reply to the request makes no sense")
}

func hungUp(err error) error {
	if errors.Is(err, io.EOF) {
		return errors.New("it hung up")
	}
	return err
}

func (c *call) Send(ctx context.Context, frame []byte) error {
	defer context.AfterFunc(ctx, func() { c.cancel(nil) })()
	err := c.stream.Send(&coordpb.ContributeRequest{Step: &coordpb.ContributeRequest_Frame{Frame: frame}})
	if errors.Is(err, io.EOF) {
		return nil // Recv tells why
	}
	return err
}

// Recv ends the whole call if ctx ends, as a round's timeout does in any case.
func (c *call) Recv(ctx context.Context) ([]byte, error) {
	defer context.AfterFunc(ctx, func() { c.cancel(nil) })()
	m, err := c.stream.Recv()
	if err != nil && ctx.Err() != nil {
		return nil, errSlow
	}
	return m.GetFrame(), hungUp(err)
}

// Close leaves the stream to the quorumSearch, which ends it by the outcome.
func (*call) Close() error { return nil }

// thank tells the signer that its answers made a signature, and waits a moment
// for it to hear.
func (c *call) thank() {
	defer time.AfterFunc(transport.Patience, func() { c.cancel(nil) }).Stop()
	defer c.cancel(nil)
	_ = c.stream.CloseSend()
	_, _ = c.stream.Recv()
}

// cachedEvidence is the report for the connection to one signer. Hosts throttle
// reports, so requests that start together share one.
type cachedEvidence struct {
	mu      sync.Mutex
	binding string
	report  []byte
}

func (e *cachedEvidence) on(stream context.Context, env *party.Env) ([]byte, error) {
	binding, err := transport.Binding(stream)
	if err != nil {
		return nil, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.report == nil || e.binding != string(binding) {
		e.binding = string(binding)
		e.report, err = env.Evidence(attestation.Bind(env.Identity.Public().Bytes(), binding))
	}
	return e.report, err
}
