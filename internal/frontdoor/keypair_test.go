package frontdoor

import (
	"testing"

	"github.com/quorate/quorate/internal/dev/vectors"
)

func TestTLSKeyForms(t *testing.T) {
	certificate := vectors.Path(t, "rfc9881/ML-DSA-44.crt")
	for key, usable := range map[string]bool{"44-seed": true, "44-both": true, "44-expanded": false, "65-both": false} {
		if _, err := ReadKeyPair(certificate, vectors.Path(t, "rfc9881/ML-DSA-"+key+".priv")); (err == nil) != usable {
			t.Errorf("%s: got %v", key, err)
		}
	}
}
