package mldsa

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// modPM is the standard's mod±, for an even modulus.
func modPM(r, α int) int {
	if r %= α; r > α/2 {
		r -= α
	}
	return r
}

func TestDecompose(t *testing.T) {
	for _, p := range []*Params{MLDSA44, MLDSA65} {
		for r := range Q {
			// Algorithm 36, word for word.
			r0 := modPM(r, 2*p.Gamma2)
			r1 := (r - r0) / (2 * p.Gamma2)
			if r-r0 == Q-1 {
				r1, r0 = 0, r0-1
			}
			if got1, got0 := p.Decompose(Element(r)); int(got1) != r1 || int(got0) != r0 {
				t.Fatalf("%s: Decompose(%d) = (%d, %d), want (%d, %d)", p, r, got1, got0, r1, r0)
			}
		}
	}
}

func TestEveryResidue(t *testing.T) {
	for r := range Q {
		a, r0 := Element(r), modPM(r, 1<<D)
		if got1, got0 := power2Round(a); int(got1) != (r-r0)>>D || int(got0.Centered()) != r0 {
			t.Fatalf("Power2Round(%d)", r)
		}
		if c := a.Centered(); c < -(Q-1)/2 || c > (Q-1)/2 || FromInt(c) != a || a.Add(a.Neg()) != 0 {
			t.Fatalf("centring or negating %d", r)
		}
	}
}

func TestField(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	for range 20000 {
		v := edgy(rng, 2)
		a, b, x := v[0], v[1], math.MaxUint64-rng.Uint64()>>rng.IntN(64)
		switch {
		case a.Add(b) != (a+b)%Q, a.Sub(b) != (a+Q-b)%Q, uint64(a.Mul(b)) != uint64(a)*uint64(b)%Q:
			t.Fatalf("arithmetic on %d and %d", a, b)
		case a != 0 && a.Mul(a.Inv()) != 1:
			t.Fatalf("inverse of %d", a)
		case uint64(Reduce(x)) != x%Q:
			t.Fatalf("Reduce(%d)", x)
		}
	}
}

func TestNTTMultipliesInTheRing(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 3))
	for range 20 {
		a, b := edgyPolys[Poly](rng, 1), edgyPolys[Poly](rng, 1)
		var want Poly
		for i := range N {
			for j := range N {
				term := a[0][i].Mul(b[0][j])
				if i+j >= N {
					term = term.Neg()
				}
				want[(i+j)%N] = want[(i+j)%N].Add(term)
			}
		}
		product := make([]NTTPoly, 1)
		AddProduct(product, &Transformed(a)[0], Transformed(b))
		if InverseNTT(a, product); a[0] != want {
			t.Fatal("the product differs from the schoolbook one")
		}
	}
}

func TestAcceptsAtTheBounds(t *testing.T) {
	for _, p := range AllParams() {
		for _, sign := range []int{1, -1} {
			for excess, want := range map[int]bool{-1: true, 0: false} {
				z, r := make([]Poly, p.L), make([]Poly, p.K)
				z[p.L-1][N-1] = FromInt(int32(sign * (p.Gamma1 - p.Beta + excess)))
				if p.Accepts(z, r) != want {
					t.Errorf("%s: z at %d·(γ1 − β %+d)", p, sign, excess)
				}
				clear(z)
				r[p.K-1][N-1] = Element(2*p.Gamma2 + sign*(p.Gamma2-p.Beta+excess))
				if p.Accepts(z, r) != want {
					t.Errorf("%s: r0 at %d·(γ2 − β %+d)", p, sign, excess)
				}
			}
		}
	}
}

func TestOnlyCanonicalHintsDecode(t *testing.T) {
	p := MLDSA44
	good := p.appendHint(nil, hint{{0, 7, 200}, {}, {3, 9}, {1}})
	if h, err := p.parseHint(good); err != nil || !bytes.Equal(p.appendHint(nil, h), good) {
		t.Fatalf("round trip: %v", err)
	}
	for name, alter := range map[string]func(y []byte){
		"repeated index":  func(y []byte) { y[1] = y[2] },
		"unsorted":        func(y []byte) { y[3], y[4] = y[4], y[3] },
		"falling count":   func(y []byte) { y[p.Omega+1] = 2 },
		"count above ω":   func(y []byte) { y[p.Omega+3] = byte(p.Omega + 1) },
		"first padding":   func(y []byte) { y[6] = 1 },
		"last of padding": func(y []byte) { y[p.Omega-1] = 1 },
	} {
		y := slices.Clone(good)
		alter(y)
		if _, err := p.parseHint(y); !errors.Is(err, errHintEncoding) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestUniformRejectsInsteadOfReducing(t *testing.T) {
	got := make([]Element, 2)
	if err := Uniform(got, bytes.NewReader(Pack(nil, []Element{Q, Q - 1, 1<<23 - 1, 1<<23 + 5}))); err != nil || got[0] != Q-1 || got[1] != 5 {
		t.Errorf("got %v, %v", got, err)
	}
	if Uniform(got, bytes.NewReader(nil)) == nil {
		t.Error("no error from an empty source")
	}
}

func TestSecret(t *testing.T) {
	for _, p := range AllParams() {
		sk := NewKeyFromSeed(p, &[SeedSize]byte{1})
		packed := sk.Secret.Pack(nil)
		s, err := p.UnpackShare(packed)
		if err != nil || sk.Public.CheckSecret(Secret(s)) != nil {
			t.Fatalf("%s: round trip: %v", p, err)
		}
		if _, err := p.UnpackShare(packed[1:]); err == nil {
			t.Error("a short share was read")
		}

		// A vector in the kernel of [A | I] keeps t but is not short.
		shift := p.NewSecret()
		shift.S1[0][0] = 1
		Sub(shift.S2, shift.S2, sk.Public.Image(shift))
		s.AddScaled(shift, 1)
		if err := sk.Public.CheckSecret(Secret(s)); err == nil || !strings.Contains(err.Error(), "outside ±η") {
			t.Errorf("%s: shifted key: %v", p, err)
		}
		if err := sk.Public.CheckSecret(p.NewSecret()); err == nil || !strings.Contains(err.Error(), "does not match") {
			t.Errorf("%s: other key: %v", p, err)
		}
		if text := fmt.Sprintf("%v %+v %#v %x", s, s, s, s); strings.ContainsAny(text, "0123456789") {
			t.Errorf("a secret prints as %.60s", text)
		}
		if sk.Wipe(); slices.Max(sk.Secret.Pack(nil)) != 0 {
			t.Error("Wipe left a coefficient")
		}
	}
}

func TestNames(t *testing.T) {
	for _, name := range []string{"ML-DSA-65", "mldsa65", "ml_dsa_65"} {
		if p, _ := ParamsByName(name); p != MLDSA65 {
			t.Errorf("%q gives %v", name, p)
		}
	}
	for name, want := range map[string]PreHash{"sha512": SHA512, "SHA2-512/224": SHA512t224, "sha3-256": SHA3x256, "SHAKE-128": SHAKE128, "sha384": SHA384} {
		if h, _ := PreHashByName(name); h != want {
			t.Errorf("%q gives %v", name, h)
		}
	}
	if _, err := ParamsByName("Dilithium3"); err == nil {
		t.Error("an unknown parameter set was found")
	}
	if _, err := PreHashByName("SHA-1"); err == nil {
		t.Error("SHA-1 was found")
	}
}

func TestMu(t *testing.T) {
	vk := NewKeyFromSeed(MLDSA44, &[SeedSize]byte{}).Public
	longest := strings.Repeat("c", MaxContextSize)
	if _, err := vk.NewMu(Pure, longest+"c"); err == nil {
		t.Error("a context of 256 bytes was taken")
	}
	if _, err := vk.NewMu(SHAKE256+1, ""); err == nil {
		t.Error("an unknown function was taken")
	}
	for h := Pure; h <= SHAKE256; h++ {
		sum := func(pieces ...string) (μ [MuSize]byte) {
			m, err := vk.NewMu(h, longest)
			if err != nil {
				t.Fatal(err)
			}
			for _, piece := range pieces {
				_, _ = m.Write([]byte(piece))
				μ = m.Sum()
			}
			return μ
		}
		if sum("two ", "pieces") != sum("two pieces") || sum("two ") == sum("two pieces") {
			t.Errorf("%v: μ depends on how the message is cut, or not on the message", h)
		}
	}
}
