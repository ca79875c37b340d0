package party

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/pki/attestation"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

const nonceSize = 32

// ServeAttestation lets members and guests ask for this machine's report, bound
// to one of the identities that the directory says it holds.
func ServeAttestation(routes *transport.Routes, source attestation.Source, own transport.Directory) {
	routes.Add(&nodepb.Attestation_ServiceDesc, reporter{source: source, own: own}, transport.Rules{
		nodepb.Attestation_Report_FullMethodName: {Allow: transport.Members | transport.Guests, AnyEpoch: true},
	})
}

type reporter struct {
	nodepb.UnimplementedAttestationServer
	source attestation.Source
	own    transport.Directory
}

func (r reporter) Report(_ context.Context, in *nodepb.ReportRequest) (*nodepb.ReportResponse, error) {
	for _, id := range r.own.Identities() {
		if own := id.Public().Fingerprint(); bytes.Equal(own[:], in.GetFingerprint()) && len(in.GetNonce()) == nonceSize {
			evidence, err := r.source(attestation.Bind(id.Public().Bytes(), labelled(in.GetNonce())))
			return &nodepb.ReportResponse{Evidence: evidence}, err
		}
	}
	return nil, fault.Input(errors.New("a report needs a 32-byte nonce, and an identity that this party holds"))
}

// labelled keeps a report on a nonce, which any member may choose, from passing
// for one on a TLS channel binding.
func labelled(nonce []byte) []byte { return append([]byte("nonce "), nonce...) }

// RequireAttestation asks the coordinator on conn for a fresh report, and checks
// it. It does nothing if requirement is nil.
func RequireAttestation(ctx context.Context, requirement *attestation.Requirement, conn grpc.ClientConnInterface, coordinator *group.PublicIdentity) error {
	if requirement == nil {
		return nil
	}
	nonce, fingerprint := make([]byte, nonceSize), coordinator.Fingerprint()
	_, _ = rand.Read(nonce) // never fails
	reply, err := nodepb.NewAttestationClient(conn).Report(ctx, &nodepb.ReportRequest{Nonce: nonce, Fingerprint: fingerprint[:]})
	if err == nil {
		err = requirement.Verify(reply.GetEvidence(), attestation.Bind(coordinator.Bytes(), labelled(nonce)), time.Now())
	}
	if err != nil {
		return fault.Refused(fmt.Errorf("this party's policy requires the coordinator's attestation: %w", err))
	}
	return nil
}
