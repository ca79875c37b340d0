// Package attestation lets a signer require proof that its coordinator runs a known
// image in an AMD SEV-SNP guest. See docs/attestation.md.
//
// Verification uses no network: the evidence carries the chip's certificate,
// and AMD's roots are built in. The package has not run on real hardware.
package attestation

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/google/go-sev-guest/abi"
	"github.com/google/go-sev-guest/kds"
	"github.com/google/go-sev-guest/proto/sevsnp"
	"github.com/google/go-sev-guest/validate"
	"github.com/google/go-sev-guest/verify"
	"github.com/google/go-sev-guest/verify/trust"

	"github.com/quorate/quorate/internal/base/digest"
)

// MaxEvidence bounds a report together with its certificates.
const MaxEvidence = 32 << 10

// Each check has its own error.
var (
	ErrMalformed   = errors.New("the attestation is malformed")
	ErrUntrusted   = errors.New("the attestation is not signed by a genuine SEV-SNP processor")
	ErrBinding     = errors.New("the attestation was made for another key or connection")
	ErrMeasurement = errors.New("the attested image is not one that this signer's policy lists")
	ErrDebug       = errors.New("the attested guest allows debugging, so its host can read its memory")
	ErrPlatform    = errors.New("the attested platform does not meet this signer's policy")
)

// Binding is the REPORT_DATA that ties a report to one use.
type Binding [abi.ReportDataSize]byte

// Bind ties a report to the coordinator's TLS public key, and to a value that
// the verifier knows to be fresh. With keying material exported from the TLS
// connection as that value, the report also cannot be relayed by someone who
// has stolen the key.
func Bind(tlsKey, fresh []byte) Binding {
	var b Binding
	_, _ = digest.New("attestation binding v1").Bytes(tlsKey).Bytes(fresh).Read(b[:])
	return b
}

// Measurement is the digest of a guest's memory at launch.
type Measurement [abi.MeasurementSize]byte

// UnmarshalText reads hexadecimal in either letter case.
func (m *Measurement) UnmarshalText(text []byte) error {
	b, err := hex.AppendDecode(nil, text)
	if err != nil || len(b) != len(m) {
		return fmt.Errorf("a measurement is %d hexadecimal digits", 2*len(m))
	}
	*m = Measurement(b)
	return nil
}

// Firmware holds the security patch levels of a processor's firmware.
type Firmware struct {
	Bootloader, TEE, SNP, Microcode uint8
}

// Requirement is what a signer demands of a report.
type Requirement struct {
	Measurements []Measurement // the report must show one of these
	MinFirmware  Firmware
	Roots        []byte // a PEM bundle (ASK, then ARK) to trust in place of AMD's built-in ones
}

// Verify checks evidence, as a Source returns it, at the time now.
func (r *Requirement) Verify(evidence []byte, binding Binding, now time.Time) error {
	a, err := r.authenticate(evidence, now)
	if err != nil {
		return err
	}
	report := a.GetReport()
	if !slices.Equal(report.GetReportData(), binding[:]) {
		return ErrBinding
	}
	if !slices.ContainsFunc(r.Measurements, func(m Measurement) bool { return slices.Equal(m[:], report.GetMeasurement()) }) {
		return fmt.Errorf("%w: its measurement is %x", ErrMeasurement, report.GetMeasurement())
	}
	if policy, err := abi.ParseSnpPolicy(report.GetPolicy()); err == nil && policy.Debug {
		return ErrDebug
	}
	minimum := kds.TCBParts{BlSpl: r.MinFirmware.Bootloader, TeeSpl: r.MinFirmware.TEE, SnpSpl: r.MinFirmware.SNP, UcodeSpl: r.MinFirmware.Microcode}
	err = validate.SnpAttestation(a, &validate.Options{
		// Cloud hosts all run with SMT. A migration agent, which could export
		// the guest's memory, stays refused.
		GuestPolicy:               abi.SnpPolicy{SMT: true},
		MinimumTCB:                minimum,
		MinimumLaunchTCB:          minimum,
		PermitProvisionalFirmware: true,
		// Only the most privileged level is the measured code itself.
		VMPL: new(0),
	})
	if err != nil {
		return fmt.Errorf("%w: %w", ErrPlatform, err)
	}
	return nil
}

// authenticate parses evidence and checks its signature and certificate chain.
func (r *Requirement) authenticate(evidence []byte, now time.Time) (a *sevsnp.Attestation, err error) {
	if len(evidence) < abi.ReportSize || len(evidence) > MaxEvidence {
		return nil, fmt.Errorf("%w: it has %d bytes, and should have %d to %d", ErrMalformed, len(evidence), abi.ReportSize, MaxEvidence)
	}
	// The library indexes into a peer's bytes; a slip there must not stop a signer.
	defer func() {
		if recover() != nil {
			a, err = nil, ErrMalformed
		}
	}()
	if err := checkCertTable(evidence[abi.ReportSize:]); err != nil {
		return nil, err
	}
	if a, err = abi.ReportCertsToProto(evidence); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	roots, err := r.roots()
	if err != nil {
		return nil, err
	}
	if err := verify.SnpAttestation(a, &verify.Options{DisableCertFetching: true, Now: now, TrustedRoots: roots}); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUntrusted, err)
	}
	return a, nil
}

// checkCertTable bounds each entry before the library allocates by its length,
// and requires the certificate of the key that signs reports.
func checkCertTable(table []byte) error {
	entries, err := abi.ParseSnpCertTableHeader(table)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	endorsed := false
	for _, e := range entries {
		endorsed = endorsed || e.GUID.String() == abi.VcekGUID || e.GUID.String() == abi.VlekGUID
		if uint64(e.Offset)+uint64(e.Length) > uint64(len(table)) {
			return fmt.Errorf("%w: a certificate lies outside it", ErrMalformed)
		}
	}
	if !endorsed {
		return fmt.Errorf("%w: it has no VCEK or VLEK certificate; the guest's host must supply one", ErrUntrusted)
	}
	return nil
}

// CheckRoots reports whether r.Roots can be used.
func (r *Requirement) CheckRoots() error {
	_, err := r.roots()
	return err
}

// roots returns the trusted chains of each product line, for chips that sign
// with their own key (VCEK) or with a cloud provider's (VLEK).
//
// Turin is left out. Its TCB_VERSION has another layout (AMD 56860, section 2.2),
// in which the library would hold MinFirmware against the wrong bytes.
func (r *Requirement) roots() (map[string][]*trust.AMDRootCerts, error) {
	roots := make(map[string][]*trust.AMDRootCerts)
	for line, bundles := range map[string][][]byte{
		"Milan": {trust.AskArkMilanVcekBytes, trust.AskArkMilanVlekBytes},
		"Genoa": {trust.AskArkGenoaVcekBytes, trust.AskArkGenoaVlekBytes},
	} {
		if r.Roots != nil {
			bundles = [][]byte{r.Roots}
		}
		for _, bundle := range bundles {
			root := trust.AMDRootCertsProduct(line)
			if err := root.FromKDSCertBytes(bytes.TrimSpace(bundle)); err != nil {
				return nil, fmt.Errorf("the roots are not a PEM bundle of AMD's signing key and then its root key: %w", err)
			}
			roots[line] = append(roots[line], root)
		}
	}
	return roots, nil
}
