package mldsa

import (
	"bytes"
	stdmldsa "crypto/mldsa"
	"testing"
)

func TestSigningKeyEqualsTheStandardLibrary(t *testing.T) {
	for _, p := range AllParams() {
		for i := range 150 {
			ξ, message := [SeedSize]byte{byte(i / 10)}, []byte{byte(i)}
			sk := NewSigningKey(p, &ξ)
			std, err := stdmldsa.NewPrivateKey(p.std, ξ[:])
			if err != nil {
				t.Fatal(err)
			}
			want, err := std.SignDeterministic(message, &stdmldsa.Options{})
			if err != nil {
				t.Fatal(err)
			}
			mu, _ := sk.Public.NewMu(Pure, "")
			_, _ = mu.Write(message)
			if got, err := sk.sign(new(mu.Sum()), new([32]byte)); err != nil || !bytes.Equal(got, want) {
				t.Fatalf("%s, signature %d differs: %v", p, i, err)
			}
		}
	}
}

func TestSigningKeyIsHedgedAndSignsNothingOnceDamaged(t *testing.T) {
	sk, μ := NewSigningKey(AllParams()[1], &[SeedSize]byte{1}), new([MuSize]byte)
	first, _ := sk.SignMu(μ)
	second, _ := sk.SignMu(μ)
	if sk.Public.VerifyMu(μ, first) != nil || sk.Public.VerifyMu(μ, second) != nil || bytes.Equal(first, second) {
		t.Fatal("two signatures of one μ must verify, and differ")
	}
	sk.Wipe()
	if signature, err := sk.SignMu(μ); err == nil || signature != nil {
		t.Fatal("a wiped key signed")
	}
}
