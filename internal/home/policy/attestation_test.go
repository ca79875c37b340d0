//go:build unix

package policy

import (
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/pki/attestation/attestationtest"
)

func TestAttestationRequirement(t *testing.T) {
	guest := attestationtest.New(t, time.Now().Add(-time.Hour))
	path := write(t, fmt.Sprintf("version = 1\n[attestation]\nmeasurements = ['%x']\nroots = 'amd.pem'", guest.Measurement))
	roots := filepath.Join(filepath.Dir(path), "amd.pem")
	must(t, os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE"}), 0o600))
	if _, err := Load(path); err == nil || !strings.Contains(err.Error(), "line 4: the roots are not") {
		t.Errorf("got %v", err)
	}
	must(t, os.WriteFile(roots, guest.Requirement().Roots, 0o600))
	p, err := Load(path)
	must(t, err)
	evidence, err := guest.Evidence([64]byte{1})
	must(t, err)
	must(t, p.Attestation.Verify(evidence, [64]byte{1}, time.Now()))
}
