package shamir

import (
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/key/mldsa"
)

// Lagrange returns the coefficients λ, in the order of indices, with which the
// shares of those members sum to the secret.
func Lagrange(indices []int) ([]mldsa.Element, error) {
	if err := CheckIndices(indices); err != nil {
		return nil, err
	}
	return newBasis(indices).at(0), nil
}

// Coefficient returns the λ of one member of indices, in linear time.
func Coefficient(indices []int, member int) (mldsa.Element, error) {
	if err := CheckIndices(indices); err != nil {
		return 0, err
	}
	if !slices.Contains(indices, member) {
		return 0, fmt.Errorf("signer %d is not in the set", member)
	}
	return vanishing(indices, member, 0).Mul(vanishing(indices, member, member).Inv()), nil
}

// vanishing returns the product of x − j over all indices j but one.
func vanishing(indices []int, except, x int) mldsa.Element {
	product := mldsa.Element(1)
	for _, j := range indices {
		if j != except {
			product = product.Mul(mldsa.FromInt(int32(x - j)))
		}
	}
	return product
}

// basis is the Lagrange basis of a set of points, in barycentric form.
type basis struct {
	indices []int
	weights []mldsa.Element // 1 / ∏ (i − j) over j ≠ i
}

func newBasis(indices []int) basis {
	weights := make([]mldsa.Element, len(indices))
	for k, i := range indices {
		weights[k] = vanishing(indices, i, i).Inv()
	}
	return basis{indices, weights}
}

// at evaluates every basis polynomial at x: each weight times the factors
// x − j on its left, then those on its right.
func (b basis) at(x int) []mldsa.Element {
	λ := make([]mldsa.Element, len(b.indices))
	left, right := mldsa.Element(1), mldsa.Element(1)
	for k, j := range b.indices {
		λ[k] = b.weights[k].Mul(left)
		left = left.Mul(mldsa.FromInt(int32(x - j)))
	}
	for k, j := range slices.Backward(b.indices) {
		λ[k] = λ[k].Mul(right)
		right = right.Mul(mldsa.FromInt(int32(x - j)))
	}
	return λ
}
