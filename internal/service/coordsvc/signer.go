// Package coordsvc runs profile coordinator in a node. It carries the protocol
// of package coordinator between the parties, puts each signer's policy before
// it, and chooses which signers to ask.
package coordsvc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/pki/attestation"
	"github.com/quorate/quorate/internal/protocol/coordinator"
	"github.com/quorate/quorate/internal/service/feed"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/commonpb"
	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
)

// New returns the service of a signer or of the coordinator.
func New(env *party.Env) (party.Service, error) {
	if env.Party == group.Coordinator {
		return newLeader(env)
	}
	protocol, err := coordinator.NewSigner(env.Manifest, env.Share)
	if err != nil {
		return nil, err
	}
	return &signer{env: env, protocol: protocol, results: promauto.With(env.Metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "quorate_contributions_total", Help: "Requests that the coordinator offered to this signer, by result.",
	}, []string{"result"})}, nil
}

type signer struct {
	coordpb.UnimplementedSignerServer
	env      *party.Env
	protocol *coordinator.Signer
	results  *prometheus.CounterVec
	attested atomic.Pointer[attestedKey]
}

// An attestedKey is a connection on which the coordinator has met a requirement.
// A policy that is read again has a new one.
type attestedKey struct {
	binding     string
	requirement *attestation.Requirement
}

// chunkPatience allows for the coordinator's own wait for the client.
const chunkPatience = 3 * transport.Patience

func (s *signer) Register(routes *transport.Routes) {
	routes.Add(&coordpb.Signer_ServiceDesc, s, transport.Rules{
		coordpb.Signer_Contribute_FullMethodName: {Allow: transport.Coordinator, Idle: chunkPatience},
	})
}

func (s *signer) Run(ctx context.Context) error {
	<-ctx.Done()
	s.protocol.Wipe()
	return nil
}

func (s *signer) Status(context.Context) (status party.Status) {
	if p, err := s.env.Policy.Current(); err == nil && p.Attestation != nil {
		state := "required, and not shown yet"
		if a := s.attested.Load(); a != nil && a.requirement == p.Attestation {
			state = "required, and shown"
		}
		status.Details = []party.Detail{{Name: "attestation", Value: state}}
	}
	return status
}

var (
	errNeedEvidence = errors.New("the coordinator has not attested")
	errLeftOut      = errors.New("the request ended without a signature from this signer's answers")
)

func (s *signer) Contribute(stream coordpb.Signer_ContributeServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	offer := first.GetOffer()
	req, err := request.Parse(offer.GetRequest())
	if err != nil {
		return fault.Input(err)
	}
	ctx, cancel := context.WithDeadline(stream.Context(), req.Deadline)
	defer cancel()

	err = s.checkAttestation(ctx, offer.GetEvidence())
	if errors.Is(err, errNeedEvidence) {
		return stream.Send(&coordpb.ContributeResponse{Step: &coordpb.ContributeResponse_NeedEvidence_{}})
	}
	var admission *party.Admission
	if err == nil {
		admission, err = s.env.Admit(ctx, req, messageOf(req, offer, stream))
	}
	if err != nil {
		s.results.WithLabelValues("refused").Inc()
		return err
	}

	// The other signers may take until the deadline to read the message.
	transport.SetIdle(ctx, max(time.Until(req.Deadline), time.Millisecond))
	if err = stream.Send(&coordpb.ContributeResponse{Step: &coordpb.ContributeResponse_Admitted_{}}); err == nil {
		err = s.protocol.Serve(ctx, signerConn{stream}, admission.Mu)
	}
	admission.Finish(err)
	result := "signed"
	if err != nil {
		result = "unused"
	}
	s.results.WithLabelValues(result).Inc()
	s.env.Log.Debug("request "+result, "request", req.ID.String(), "client", admission.Client)
	if errors.Is(err, fault.ErrRefused) {
		s.env.Log.Warn("the coordinator broke the protocol", "request", req.ID.String(), "error", err)
	}
	return err
}

func messageOf(req *request.Request, offer *coordpb.ContributeRequest_Offer, stream coordpb.Signer_ContributeServer) io.Reader {
	if req.Size <= feed.ChunkSize {
		return bytes.NewReader(offer.GetMessage())
	}
	return feed.Receive(req.Size, func() (*commonpb.Chunk, error) {
		m, err := stream.Recv()
		return m.GetChunk(), err
	})
}

// checkAttestation applies the policy's requirement, once for each connection.
// The report must be bound to the coordinator's TLS key and to this connection.
func (s *signer) checkAttestation(ctx context.Context, evidence []byte) error {
	p, err := s.env.Policy.Current()
	if err != nil || p.Attestation == nil {
		return err
	}
	binding, err := transport.Binding(ctx)
	if err != nil {
		return err
	}
	this := attestedKey{string(binding), p.Attestation}
	if known := s.attested.Load(); known != nil && *known == this {
		return nil
	}
	if len(evidence) == 0 {
		return errNeedEvidence
	}
	if err := p.Attestation.Verify(evidence, attestation.Bind(transport.PeerOf(ctx).Identity.Bytes(), binding), time.Now()); err != nil {
		s.env.Log.Warn("attestation refused", "error", err)
		s.env.Audit.Note(audit.Entry{Event: audit.Refused, Operation: "attest", Epoch: s.env.Manifest.Epoch, Detail: err.Error()})
		return fault.Refused(fmt.Errorf("it refuses the coordinator's attestation: %w", err))
	}
	s.attested.Store(&this)
	return nil
}

// A signerConn is the signer's end of the frames. The stream ends with the
// request's deadline, so the contexts add nothing.
type signerConn struct {
	stream coordpb.Signer_ContributeServer
}

func (c signerConn) Send(_ context.Context, frame []byte) error {
	defer clear(frame)
	if c.stream.Send(&coordpb.ContributeResponse{Step: &coordpb.ContributeResponse_Frame{Frame: frame}}) != nil {
		return errLeftOut
	}
	return nil
}

func (c signerConn) Recv(context.Context) ([]byte, error) {
	m, err := c.stream.Recv()
	if errors.Is(err, io.EOF) {
		return nil, link.ErrClosed
	}
	if err != nil {
		return nil, errLeftOut
	}
	return m.GetFrame(), nil
}

func (signerConn) Close() error { return nil }
