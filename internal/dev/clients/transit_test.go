package clients

import (
	"bytes"
	"crypto"
	"crypto/mldsa"
	"strings"
	"testing"

	"github.com/sigstore/sigstore/pkg/signature/kms/hashivault"
	"github.com/sigstore/sigstore/pkg/signature/options"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
)

const token = "a-token-for-tests-only"

func TestSigstoresClient(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileCoordinator, 2, 3)
	for _, dialect := range []string{"openbao", "vault"} {
		_, url := open(t, "transit", "--dir", g.Dir, "--token-file", daemontest.File(t, []byte(token)), "--dialect", dialect)
		signer, err := hashivault.LoadSignerVerifier("hashivault://quorate", crypto.SHA256,
			options.WithRPCAuthOpts(options.RPCAuth{Address: url, Token: token, Path: "transit"}))
		must(t, err)
		if public, err := signer.PublicKey(); err != nil || !g.Manifest.Key.Std().Equal(public) {
			t.Fatalf("%s: got a %T: %v", dialect, public, err)
		}
		signature, err := signer.SignMessage(strings.NewReader("a release"))
		must(t, err)
		must(t, mldsa.Verify(g.Manifest.Key.Std(), []byte("a release"), signature, nil))
		must(t, signer.VerifySignature(bytes.NewReader(signature), strings.NewReader("a release")))
		if signer.VerifySignature(bytes.NewReader(signature), strings.NewReader("another")) == nil {
			t.Errorf("%s: another message verifies", dialect)
		}
	}
}
