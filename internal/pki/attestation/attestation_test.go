//go:build unix

package attestation_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-sev-guest/abi"
	"github.com/google/go-sev-guest/proto/sevsnp"
	"github.com/google/go-sev-guest/verify/testdata"

	"github.com/quorate/quorate/internal/pki/attestation"
	"github.com/quorate/quorate/internal/pki/attestation/attestationtest"
)

// now lies within the validity of the recorded report's certificate.
var now = time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC)

func recorded(t testing.TB) ([]byte, *attestation.Requirement, attestation.Binding) {
	t.Helper()
	report, err := abi.ReportToProto(testdata.AttestationBytes)
	if err != nil {
		t.Fatal(err)
	}
	table := abi.CertsFromProto(&sevsnp.CertificateChain{VcekCert: testdata.VcekBytes}).Marshal()
	requirement := &attestation.Requirement{Measurements: []attestation.Measurement{attestation.Measurement(report.GetMeasurement())}}
	return slices.Concat(testdata.AttestationBytes, table), requirement, attestation.Binding(report.GetReportData())
}

// The recorded report comes from a real Milan processor, whose guest allowed
// debugging. Reaching that check shows that AMD's chain, the signature, the
// binding and the measurement all passed.
func TestRecordedReport(t *testing.T) {
	evidence, requirement, binding := recorded(t)
	altered := slices.Clone(evidence)
	altered[0x0a] &^= 0x08 // clear the debug bit of the guest policy
	for name, c := range map[string]struct {
		evidence []byte
		now      time.Time
		want     error
	}{
		"as recorded":         {evidence, now, attestation.ErrDebug},
		"debug bit cleared":   {altered, now, attestation.ErrUntrusted},
		"certificate expired": {evidence, now.AddDate(20, 0, 0), attestation.ErrUntrusted},
		"no certificate":      {testdata.AttestationBytes, now, attestation.ErrUntrusted},
		"cut short":           {evidence[:100], now, attestation.ErrMalformed},
		"cut certificate":     {evidence[:len(evidence)-1], now, attestation.ErrMalformed},
		"oversized":           {make([]byte, attestation.MaxEvidence+1), now, attestation.ErrMalformed},
	} {
		if err := requirement.Verify(c.evidence, binding, c.now); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestEachCheck(t *testing.T) {
	key, fresh := []byte("coordinator key"), []byte("connection")
	honest := attestationtest.New(t, now.Add(-time.Hour))
	type setup struct {
		guest       attestationtest.Guest
		requirement *attestation.Requirement
		binding     attestation.Binding
	}
	for name, c := range map[string]struct {
		change func(*setup)
		want   error
	}{
		"honest":           {func(*setup) {}, nil},
		"another TLS key":  {func(s *setup) { s.binding = attestation.Bind([]byte("other key"), fresh) }, attestation.ErrBinding},
		"replayed":         {func(s *setup) { s.binding = attestation.Bind(key, []byte("earlier")) }, attestation.ErrBinding},
		"another image":    {func(s *setup) { s.guest.Measurement[47] ^= 1 }, attestation.ErrMeasurement},
		"nothing pinned":   {func(s *setup) { s.requirement.Measurements = nil }, attestation.ErrMeasurement},
		"debug on":         {func(s *setup) { s.guest.Policy.Debug = true }, attestation.ErrDebug},
		"migration agent":  {func(s *setup) { s.guest.Policy.MigrateMA = true }, attestation.ErrPlatform},
		"less privileged":  {func(s *setup) { s.guest.VMPL = 1 }, attestation.ErrPlatform},
		"old firmware":     {func(s *setup) { s.requirement.MinFirmware.SNP = 1 }, attestation.ErrPlatform},
		"roots not by AMD": {func(s *setup) { s.requirement.Roots = nil }, attestation.ErrUntrusted},
	} {
		s := setup{*honest, honest.Requirement(), attestation.Bind(key, fresh)}
		c.change(&s)
		evidence, err := s.guest.Evidence(s.binding)
		if err != nil {
			t.Fatal(err)
		}
		if err := s.requirement.Verify(evidence, attestation.Bind(key, fresh), now); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestMeasurementText(t *testing.T) {
	var m attestation.Measurement
	if err := m.UnmarshalText([]byte(strings.Repeat("aB", 48))); err != nil || m[47] != 0xab {
		t.Errorf("got %x, %v", m, err)
	}
	if m.UnmarshalText([]byte(strings.Repeat("ab", 32))) == nil {
		t.Error("a short measurement was accepted")
	}
}

func FuzzVerify(f *testing.F) {
	evidence, requirement, binding := recorded(f)
	f.Add(evidence)
	f.Add(testdata.AttestationBytes)
	f.Fuzz(func(t *testing.T, data []byte) {
		if requirement.Verify(data, binding, now) == nil {
			t.Error("a report that AMD never signed was accepted")
		}
	})
}
