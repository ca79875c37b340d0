//go:build unix

// Package attestationtest stands in for an SEV-SNP processor in tests, with
// go-sev-guest's test signer. Only a requirement that names its roots trusts it.
package attestationtest

import (
	"encoding/binary"
	"encoding/pem"
	"testing"
	"time"

	"github.com/google/go-sev-guest/abi"
	sevtest "github.com/google/go-sev-guest/testing"

	"github.com/quorate/quorate/internal/pki/attestation"
)

// Guest is a guest on a simulated processor. Change its fields to make it lie.
type Guest struct {
	Measurement attestation.Measurement
	Policy      abi.SnpPolicy
	VMPL        uint32

	signer *sevtest.AmdSigner
}

// New returns a guest with debugging off, whose certificates are valid from
// created for seven years.
func New(t testing.TB, created time.Time) *Guest {
	t.Helper()
	signer, err := sevtest.DefaultTestOnlyCertChain("Milan-B1", created)
	if err != nil {
		t.Fatal(err)
	}
	return &Guest{Measurement: attestation.Measurement{0x51, 0x75}, Policy: abi.SnpPolicy{SMT: true}, signer: signer}
}

// Requirement returns a requirement that the guest meets as it is now.
func (g *Guest) Requirement() *attestation.Requirement {
	roots := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: g.signer.Ask.Raw})
	roots = append(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: g.signer.Ark.Raw})...)
	return &attestation.Requirement{Measurements: []attestation.Measurement{g.Measurement}, Roots: roots}
}

// Evidence is an attestation.Source. The offsets are those of ATTESTATION_REPORT in
// AMD's SEV-SNP firmware ABI.
func (g *Guest) Evidence(b attestation.Binding) ([]byte, error) {
	raw := sevtest.TestRawReport(b)
	report := raw[:abi.ReportSize]
	binary.LittleEndian.PutUint64(report[0x08:], abi.SnpPolicyToBytes(g.Policy))
	binary.LittleEndian.PutUint32(report[0x30:], g.VMPL)
	copy(report[0x90:], g.Measurement[:])
	r, s, err := g.signer.Sign(abi.SignedComponent(report))
	if err != nil {
		return nil, err
	}
	if err := abi.SetSignature(r, s, report); err != nil {
		return nil, err
	}
	certificates, err := g.signer.CertTableBytes()
	return append(report, certificates...), err
}
