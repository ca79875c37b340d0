package shamir

import (
	"errors"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/key/mldsa"
)

func deal(t *testing.T, threshold, n int) (secret []mldsa.Element, shares [][]mldsa.Element, all []int) {
	t.Helper()
	rng := rand.NewChaCha8([32]byte{byte(threshold), byte(n)})
	secret = make([]mldsa.Element, 11)
	if err := mldsa.Uniform(secret, rng); err != nil {
		t.Fatal(err)
	}
	shares, err := Split(rng, secret, threshold, n)
	if err != nil {
		t.Fatal(err)
	}
	for i := range n {
		all = append(all, i+1)
	}
	return secret, shares, all
}

func TestExactlyTheThresholdRecovers(t *testing.T) {
	for n := 2; n <= 7; n++ {
		for threshold := 2; threshold <= n; threshold++ {
			secret, shares, all := deal(t, threshold, n)
			for set := uint(1); set < 1<<n; set++ {
				indices := slices.DeleteFunc(slices.Clone(all), func(i int) bool { return set>>(i-1)&1 == 0 })
				slices.Reverse(indices)
				var subset [][]mldsa.Element
				for _, i := range indices {
					subset = append(subset, shares[i-1])
				}
				got, err := interpolate(indices, subset)
				if err != nil || slices.Equal(got, secret) != (bits.OnesCount(set) >= threshold) {
					t.Fatalf("%d-of-%d, set %v: %v", threshold, n, indices, err)
				}
			}
		}
	}
}

func TestCoefficientsAgree(t *testing.T) {
	indices := []int{255, 1, 17, 128}
	λ, err := Lagrange(indices)
	if err != nil {
		t.Fatal(err)
	}
	for k, i := range indices {
		if one, err := Coefficient(indices, i); err != nil || one != λ[k] {
			t.Errorf("signer %d: %d and %d (%v)", i, one, λ[k], err)
		}
	}
	if _, err := Coefficient(indices, 2); err == nil {
		t.Error("an outsider has a coefficient")
	}
}

func TestDegreeCheck(t *testing.T) {
	for _, size := range [][2]int{{2, 3}, {3, 6}, {128, 255}} {
		threshold, n := size[0], size[1]
		secret, shares, all := deal(t, threshold, n)
		if got, err := CombineChecked(all, shares, threshold); err != nil || !slices.Equal(got, secret) {
			t.Fatalf("%d-of-%d: %v", threshold, n, err)
		}
		for _, k := range []int{0, threshold - 1, threshold, n - 1} {
			shares[k][10] = shares[k][10].Add(1)
			if _, err := CombineChecked(all, shares, threshold); !errors.Is(err, ErrInconsistent) {
				t.Errorf("%d-of-%d, share %d altered: %v", threshold, n, k+1, err)
			}
			shares[k][10] = shares[k][10].Sub(1)
		}
		_, raised, _ := deal(t, threshold+1, n)
		if _, err := CombineChecked(all, raised, threshold); !errors.Is(err, ErrInconsistent) {
			t.Errorf("%d-of-%d, degree raised: %v", threshold, n, err)
		}
	}
}

func TestBadInput(t *testing.T) {
	secret, shares, _ := deal(t, 2, 2)
	for _, indices := range [][]int{{}, {0, 1}, {1, 1}, {1, -2}, {1, 256}, {1, mldsa.Q}, {1, 2 + mldsa.Q}, {1}, {1, 2, 3}} {
		if _, err := interpolate(indices, shares); err == nil {
			t.Errorf("indices %v were taken", indices)
		}
	}
	if _, err := interpolate([]int{1, 2}, [][]mldsa.Element{shares[0], shares[1][1:]}); err == nil {
		t.Error("a short share was taken")
	}
	if _, err := CombineChecked([]int{1, 2}, shares, 3); err == nil {
		t.Error("two shares met a threshold of three")
	}
	for _, size := range [][2]int{{1, 3}, {0, 0}, {4, 3}, {2, 256}} {
		if _, err := Split(rand.NewChaCha8([32]byte{}), secret, size[0], size[1]); err == nil {
			t.Errorf("%d-of-%d was dealt", size[0], size[1])
		}
	}
}

func TestKeyRoundTrip(t *testing.T) {
	key := mldsa.NewKeyFromSeed(mldsa.MLDSA65, &[32]byte{})
	shares, err := SplitSecret(rand.NewChaCha8([32]byte{}), key.Secret, 3, 5)
	if err != nil {
		t.Fatal(err)
	}
	got, err := CombineSecret([]int{2, 3, 4, 5}, shares[1:], 3)
	if err != nil || key.Public.CheckSecret(got) != nil {
		t.Fatalf("the key did not come back: %v", err)
	}
}

// interpolate combines however many shares it is given.
func interpolate[T mldsa.Scalable](indices []int, shares [][]T) ([]T, error) {
	return CombineChecked(indices, shares, len(indices))
}
