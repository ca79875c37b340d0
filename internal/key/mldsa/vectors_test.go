package mldsa_test

import (
	"bytes"
	"errors"
	"testing"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/mldsa/mldsatest"
)

func TestACVPKeyGen(t *testing.T) {
	tests := mldsatest.ReadACVP(t, "keyGen")
	if len(tests) != 75 {
		t.Fatalf("%d cases, want 75", len(tests))
	}
	for _, test := range tests {
		sk := mldsa.NewKeyFromSeed(test.Params, (*[32]byte)(test.Seed))
		if !bytes.Equal(sk.Public.Bytes(), test.PK) {
			t.Errorf("%s: wrong public key", test.Name)
		}
		// With the case's K as the randomness, the export ends in the case's key.
		der, err := sk.MarshalPKCS8(bytes.NewReader(test.SK[32:64]))
		if err != nil || !bytes.HasSuffix(der, test.SK) {
			t.Errorf("%s: wrong private key (%v)", test.Name, err)
		}
	}
}

func TestACVPSigVer(t *testing.T) {
	counts := map[bool]int{}
	for _, test := range mldsatest.ReadACVP(t, "sigVer") {
		vk, err := mldsa.ParseVerifyingKey(test.PK)
		if err != nil {
			t.Fatal(err)
		}
		μ := test.ComputeMu(t, vk)
		err = vk.VerifyMu(&μ, test.Signature)
		if test.TestPassed && err != nil || !test.TestPassed && !errors.Is(err, mldsa.ErrInvalidSignature) {
			t.Errorf("%s (%s): %v", test.Name, test.Reason, err)
		}
		counts[test.TestPassed]++
	}
	if counts[true] != 36 || counts[false] != 144 {
		t.Errorf("valid and invalid cases: %v", counts)
	}
}

// attempt is one turn of the loop of FIPS 204, Algorithm 7, up to its range checks.
func attempt(c *mldsatest.Case, n int) (ch *mldsa.Challenge, w1, z []mldsa.Poly, ok bool) {
	pk, p := c.Key.Public, c.Key.Public.Params()
	y := c.Nonce(n)
	w, w1, u := make([]mldsa.Poly, p.K), make([]mldsa.Poly, p.K), p.NewSecret()
	pk.Mul(w, y)
	p.HighBits(w1, w)
	ch = p.Challenge(&c.Mu, w1)
	ch.MulNTT(u.S1, mldsa.Transformed(c.Key.Secret.S1))
	ch.MulNTT(u.S2, mldsa.Transformed(c.Key.Secret.S2))
	mldsa.Add(y, y, u.S1)
	mldsa.Sub(w, w, u.S2)
	return ch, w1, y, p.Accepts(y, w)
}

func TestStepsReproduceSigGen(t *testing.T) {
	hintRejections := 0
	for _, c := range mldsatest.SigGenCases(t) {
		for n := 0; ; n++ {
			ch, w1, z, ok := attempt(c, n)
			if !ok {
				continue
			}
			sig, err := c.Key.Public.Finish(ch, w1, z)
			if errors.Is(err, mldsa.ErrRejected) {
				hintRejections++
				continue
			}
			if err != nil || !bytes.Equal(sig, c.Signature) {
				t.Errorf("%s: wrong signature (%v)", c.Name, err)
			}
			break
		}
	}
	if hintRejections == 0 {
		t.Error("no case reached the checks on the hint")
	}
}

func TestFinishRefusesWrongResponse(t *testing.T) {
	for _, p := range mldsa.AllParams() {
		c := mldsatest.StdCase(t, p, 0)
		outOfRange, shifted := 0, 0
		for n := 0; outOfRange == 0 || shifted == 0; n++ {
			ch, w1, z, ok := attempt(c, n)
			switch {
			case ok:
				z[0][0] = z[0][0].Add(1)
				shifted++
			case !mldsa.NormBelow(z, p.Gamma1-p.Beta):
				outOfRange++
			default:
				continue
			}
			if _, err := c.Key.Public.Finish(ch, w1, z); !errors.Is(err, mldsa.ErrBadResponse) {
				t.Errorf("%s, attempt %d: %v", p, n, err)
			}
		}
	}
}

func FuzzVerifyMu(f *testing.F) {
	c := mldsatest.StdCase(f, mldsa.MLDSA44, 0)
	f.Add(c.Signature)
	f.Add(c.Signature[1:])
	f.Fuzz(func(t *testing.T, sig []byte) {
		if err := c.Key.Public.VerifyMu(&c.Mu, sig); (err == nil) != bytes.Equal(sig, c.Signature) {
			t.Fatalf("verdict %v", err)
		}
	})
}
