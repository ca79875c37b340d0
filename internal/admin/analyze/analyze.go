// Package analyze computes what the paper's Irwin–Hall nonce gives away: the χ²
// divergence between a coefficient of the nonce and the same shifted by β, and
// the security that the paper's bound loses with each signature. Quorate's own
// nonce is uniform and loses nothing; see docs/protocol/nonce.md.
package analyze

import (
	"fmt"
	"iter"
	"math"
	"math/big"
	"math/bits"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/shamir"
)

// PaperSizes returns the values of |S| in the paper's table.
func PaperSizes() []int { return []int{2, 3, 5, 9, 17, 33, 65, 128} }

// A Result is one row of the table in the paper's corollary "Direct Nonce
// Security for ML-DSA-65". Y is the sum of |S| parts, uniform in ±⌊γ1/|S|⌋.
type Result struct {
	SetSize int `json:"set_size"`

	// ChiSquared is χ²(Y + β ‖ Y) = Σ P(x − β)²/P(x) − 1, over the x that Y takes.
	ChiSquared float64 `json:"chi_squared"`
	// Gaussian is the paper's approximation of it, 3·|S|·β²/γ1².
	Gaussian float64 `json:"chi_squared_gaussian"`
	// Log2Outside is log₂ of the probability that Y + β is a value that Y never
	// takes. χ² leaves that event out.
	Log2Outside float64 `json:"log2_outside"`
	// LossBits is (n·ℓ/2)·log₂(1 + χ²), the loss with each signature.
	LossBits float64 `json:"loss_bits_per_signature"`
	// Signatures is how many of them use up the paper's baseline of λ/2 bits.
	Signatures int `json:"signatures_until_no_bound"`
}

// IrwinHall computes the row for a signing set of the given size.
func IrwinHall(p *mldsa.Params, setSize int) (Result, error) {
	if setSize < 2 || setSize > shamir.MaxShares {
		return Result{}, fmt.Errorf("a signing set has 2 to %d members, not %d", shamir.MaxShares, setSize)
	}
	r := Result{SetSize: setSize}
	r.ChiSquared, r.Log2Outside = divergence(setSize, 2*(p.Gamma1/setSize)+1, p.Beta)
	ratio := float64(p.Beta) / float64(p.Gamma1)
	r.Gaussian = 3 * float64(setSize) * ratio * ratio
	r.LossBits = float64(mldsa.N*p.L) / 2 * math.Log1p(r.ChiSquared) / math.Ln2
	r.Signatures = int(float64(p.Lambda) / 2 / r.LossBits)
	return r, nil
}

// divergence returns Σ P(x − shift)²/P(x) − 1 for the sum of parts that each
// take width values, and log₂ of the shifted mass ε beyond P's range.
//
// It sums the equal Σ (P(x − shift) − P(x))²/P(x) − 2ε, which cancels no digits.
// Counts and their differences are exact; only the terms are rounded.
func divergence(parts, width, shift int) (χ2, log2Outside float64) {
	total, totalExp := split(new(big.Int).Exp(big.NewInt(int64(width)), big.NewInt(int64(parts)), nil))
	earlier := make([]big.Int, shift) // a ring of the last counts
	var difference big.Int
	for n, count := range counts(parts, width) {
		shifted := &earlier[n%shift]
		d, dExp := split(difference.Sub(shifted, count))
		c, cExp := split(count)
		χ2 += math.Ldexp(d*d/c/total, 2*dExp-cExp-totalExp)
		shifted.Set(count)
	}
	var outside big.Int
	for k := range earlier {
		outside.Add(&outside, &earlier[k])
	}
	o, oExp := split(&outside)
	return χ2 - 2*math.Ldexp(o/total, oExp-totalExp), math.Log2(o/total) + float64(oExp-totalExp)
}

// split returns m and e with |x| ≈ m·2^e, where x may be beyond a float64's range.
func split(x *big.Int) (m float64, e int) {
	words := x.Bits()
	low := max(0, len(words)-3)
	for k := len(words) - 1; k >= low; k-- {
		m = m*(1<<bits.UintSize) + float64(words[k])
	}
	return m, low * bits.UintSize
}

// counts yields, for each n, the number a_n of ways in which S parts from
// 0..W−1 sum to n. Each value is valid until the next.
//
// The paper convolves S times. The same integers are the coefficients of
// f = ((1 − x^W)/(1 − x))^S, and comparing coefficients in f′/f gives
//
//	n·a_n = (n − 1 + S)·a_{n−1} + (n − W − S·W)·a_{n−W} + (S·W − S + W + 1 − n)·a_{n−W−1}.
func counts(s, w int) iter.Seq2[int, *big.Int] {
	return func(yield func(int, *big.Int) bool) {
		ring := make([]big.Int, w+2) // a_n for n < 0 is a slot not yet written, and so zero
		a := func(n int) *big.Int { return &ring[(n+len(ring))%len(ring)] }
		var sum, term, factor, remainder big.Int
		times := func(k, n int) *big.Int { return term.Mul(factor.SetInt64(int64(k)), a(n)) }
		a(0).SetInt64(1)
		for n := 0; yield(n, a(n)) && n < s*(w-1); {
			n++
			sum.Set(times(n-1+s, n-1))
			sum.Add(&sum, times(n-w-s*w, n-w))
			sum.Add(&sum, times(s*w-s+w+1-n, n-w-1))
			a(n).QuoRem(&sum, factor.SetInt64(int64(n)), &remainder)
		}
	}
}
