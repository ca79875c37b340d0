package quorate_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/mldsa"
	"crypto/sha3"
	"crypto/x509"
	"errors"
	"os"
	"testing"

	circl "github.com/cloudflare/circl/sign/mldsa/mldsa65"

	"github.com/quorate/quorate"
)

var profiles = []quorate.Profile{quorate.Coordinator, quorate.MPC, quorate.Async}

func open(t *testing.T, c quorate.Config) *quorate.Group {
	t.Helper()
	dir := t.TempDir()
	c.NoPassphrase = c.Passphrase == nil
	if _, err := quorate.Generate(t.Context(), dir, c); err != nil {
		t.Fatal(err)
	}
	g, err := quorate.OpenDir(dir, c.Passphrase)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := g.Close(); err != nil {
			t.Error(err)
		}
	})
	return g
}

func TestEveryProfileSignsForOtherVerifiers(t *testing.T) {
	for _, profile := range profiles {
		t.Run(string(profile), func(t *testing.T) {
			g := open(t, quorate.Config{Profile: profile, Threshold: 2, Signers: 3})
			var other circl.PublicKey
			if err := other.UnmarshalBinary(g.PublicKey().Bytes()); err != nil {
				t.Fatal(err)
			}
			message, context := bytes.Repeat([]byte("long"), 1<<20), bytes.Repeat([]byte{'c'}, 255)
			sig, err := g.SignReader(t.Context(), bytes.NewReader(message), &quorate.SignOptions{Context: string(context)})
			if err != nil || !circl.Verify(&other, message, context, sig) {
				t.Errorf("a long message: %v", err)
			}
			if sig, err = g.Sign(nil, nil, nil); err != nil || mldsa.Verify(g.PublicKey(), nil, sig, nil) != nil {
				t.Errorf("an empty message: %v", err)
			}
			if _, err := g.SignReader(t.Context(), bytes.NewReader(nil), &quorate.SignOptions{With: []int{2}}); !errors.Is(err, quorate.ErrNoQuorum) {
				t.Errorf("one signer: %v", err)
			}
		})
	}
}

func TestAnImportedKeySignsAnExternalMu(t *testing.T) {
	key, err := mldsa.GenerateKey(mldsa.MLDSA87())
	if err != nil {
		t.Fatal(err)
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		t.Fatal(err)
	}
	g := open(t, quorate.Config{Profile: quorate.Coordinator, Threshold: 2, Signers: 2, Import: der, ExternalMu: true})
	tr := sha3.SumSHAKE256(key.PublicKey().Bytes(), 64)
	μ := sha3.SumSHAKE256(append(tr, "\x00\x00message"...), 64)
	if sig, err := g.Sign(nil, μ, crypto.MLDSAMu); err != nil || mldsa.Verify(key.PublicKey(), []byte("message"), sig, nil) != nil {
		t.Errorf("got %v", err)
	}
	for _, opts := range []crypto.SignerOpts{crypto.MLDSAMu, crypto.SHA256} {
		if _, err := g.Sign(nil, μ[:32], opts); !errors.Is(err, quorate.ErrInput) {
			t.Errorf("32 bytes as %v: got %v", opts, err)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := g.WithContext(ctx).Sign(nil, μ, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: got %v", err)
	}
}

func TestPassphrases(t *testing.T) {
	dir, c := t.TempDir(), quorate.Config{Profile: quorate.Coordinator, Threshold: 2, Signers: 2}
	if _, err := quorate.Generate(t.Context(), dir, c); !errors.Is(err, quorate.ErrInput) {
		t.Errorf("with no choice made: %v", err)
	}
	c.Passphrase = []byte("right")
	if _, err := quorate.Generate(t.Context(), dir, c); err != nil {
		t.Fatal(err)
	}
	if _, err := quorate.OpenDir(dir, []byte("wrong")); !errors.Is(err, quorate.ErrPassphrase) {
		t.Errorf("got %v", err)
	}
}

func TestLargeGroupsSignFromTheirHomes(t *testing.T) {
	sizes := [][2]int{{32, 45}}
	if os.Getenv("QUORATE_LONG") != "" {
		sizes = append(sizes, [2]int{128, 255})
	}
	for _, size := range sizes {
		g := open(t, quorate.Config{Profile: quorate.Coordinator, Threshold: size[0], Signers: size[1]})
		if sig, err := g.Sign(nil, []byte("m"), nil); err != nil || mldsa.Verify(g.PublicKey(), []byte("m"), sig, nil) != nil {
			t.Errorf("%d-of-%d: %v", size[0], size[1], err)
		}
	}
}
