package attestation

import (
	"errors"
	"fmt"

	"github.com/google/go-sev-guest/client"
)

// Source returns evidence for a binding: an SEV-SNP report, followed by the
// host's table of certificates.
type Source func(Binding) ([]byte, error)

// ErrNoHardware means that this process does not run in an SEV-SNP guest.
var ErrNoHardware = errors.New("this machine is not an AMD SEV-SNP guest, or may not use its report device")

// Hardware is the Source that asks this machine's processor. Hosts throttle
// reports, so ask once a connection and not once a request.
func Hardware(b Binding) ([]byte, error) {
	provider, err := client.GetQuoteProvider()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoHardware, err)
	}
	evidence, err := provider.GetRawQuote(b)
	if err != nil {
		return nil, fmt.Errorf("the processor gave no attestation report: %w", err)
	}
	return evidence, nil
}
