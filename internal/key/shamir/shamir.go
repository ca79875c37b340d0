// Package shamir shares vectors over Z_q coefficient by coefficient.
//
// A sharing with threshold T lies on polynomials of degree below T, whose
// value at 0 is the secret and whose value at i is the share of member i.
// Indices and thresholds are public; the time taken is independent of all else.
package shamir

import (
	"errors"
	"fmt"
	"io"

	"github.com/quorate/quorate/internal/key/mldsa"
)

// MaxShares is the largest index of a share.
const MaxShares = 255

// ErrInconsistent means that shares do not lie on one polynomial of the stated degree.
var ErrInconsistent = errors.New("the shares do not lie on one polynomial of degree below the threshold")

// CheckSize requires 2 ≤ threshold ≤ n ≤ MaxShares.
func CheckSize(threshold, n int) error {
	switch {
	case threshold < 2:
		return fmt.Errorf("a threshold of %d would let one signer act alone; choose at least 2", threshold)
	case n > MaxShares:
		return fmt.Errorf("%d signers are over the limit; choose at most %d", n, MaxShares)
	case threshold > n:
		return fmt.Errorf("the threshold %d is more than the %d signers; lower the threshold or add signers", threshold, n)
	}
	return nil
}

// CheckIndices requires at least one index, all distinct and in 1..MaxShares.
func CheckIndices(indices []int) error {
	if len(indices) == 0 {
		return errors.New("no signer is given")
	}
	var seen [MaxShares + 1]bool
	for _, i := range indices {
		if i < 1 || i > MaxShares {
			return fmt.Errorf("signer %d does not exist: signers are numbered from 1 to at most %d", i, MaxShares)
		}
		if seen[i] {
			return fmt.Errorf("signer %d is given twice", i)
		}
		seen[i] = true
	}
	return nil
}

// Split shares secret among n members. Element i − 1 of the result is the share
// of member i.
func Split[T mldsa.Scalable](rand io.Reader, secret []T, threshold, n int) ([][]T, error) {
	if err := CheckSize(threshold, n); err != nil {
		return nil, err
	}
	shares, powers := make([][]T, n), make([]mldsa.Element, n)
	for i := range shares {
		shares[i], powers[i] = append([]T(nil), secret...), 1
	}
	coefficient := make([]T, len(secret))
	defer clear(coefficient)
	for range threshold - 1 {
		if err := mldsa.Uniform(coefficient, rand); err != nil {
			wipe(shares)
			return nil, err
		}
		for i := range shares {
			powers[i] = powers[i].Mul(mldsa.Element(i + 1))
			mldsa.AddScaled(shares[i], coefficient, powers[i])
		}
	}
	return shares, nil
}

func wipe[T mldsa.Scalable](shares [][]T) {
	for _, share := range shares {
		clear(share)
	}
}

// CombineChecked returns the value at 0 of the polynomial through the shares,
// where shares[k] belongs to member indices[k]. Unless they all lie on one
// polynomial of degree below threshold, it returns ErrInconsistent.
func CombineChecked[T mldsa.Scalable](indices []int, shares [][]T, threshold int) ([]T, error) {
	if err := CheckIndices(indices); err != nil {
		return nil, err
	}
	if len(shares) != len(indices) {
		return nil, fmt.Errorf("%d shares for %d signers", len(shares), len(indices))
	}
	if threshold < 1 || len(shares) < threshold {
		return nil, fmt.Errorf("%d shares do not meet a threshold of %d", len(shares), threshold)
	}
	for k, share := range shares {
		if len(share) != len(shares[0]) {
			return nil, fmt.Errorf("the shares of signers %d and %d differ in length", indices[0], indices[k])
		}
	}

	b := newBasis(indices[:threshold])
	value := make([]T, len(shares[0]))
	evaluate := func(x int) {
		clear(value)
		for k, λ := range b.at(x) {
			mldsa.AddScaled(value, shares[k], λ)
		}
	}
	for k := threshold; k < len(shares); k++ {
		evaluate(indices[k])
		if !mldsa.Equal(value, shares[k]) {
			clear(value)
			return nil, ErrInconsistent
		}
	}
	evaluate(0)
	return value, nil
}

// SplitSecret is Split for a key.
func SplitSecret(rand io.Reader, secret mldsa.Secret, threshold, n int) ([]mldsa.ShamirShare, error) {
	s1, err := Split(rand, secret.S1, threshold, n)
	if err != nil {
		return nil, err
	}
	s2, err := Split(rand, secret.S2, threshold, n)
	if err != nil {
		wipe(s1)
		return nil, err
	}
	shares := make([]mldsa.ShamirShare, n)
	for i := range shares {
		shares[i] = mldsa.ShamirShare{S1: s1[i], S2: s2[i]}
	}
	return shares, nil
}

// CombineSecret is CombineChecked for a key.
func CombineSecret(indices []int, shares []mldsa.ShamirShare, threshold int) (mldsa.Secret, error) {
	s1, s2 := make([][]mldsa.Poly, len(shares)), make([][]mldsa.Poly, len(shares))
	for k, share := range shares {
		s1[k], s2[k] = share.S1, share.S2
	}
	var secret mldsa.Secret
	var err error
	if secret.S1, err = CombineChecked(indices, s1, threshold); err != nil {
		return mldsa.Secret{}, err
	}
	if secret.S2, err = CombineChecked(indices, s2, threshold); err != nil {
		secret.Wipe()
		return mldsa.Secret{}, err
	}
	return secret, nil
}
