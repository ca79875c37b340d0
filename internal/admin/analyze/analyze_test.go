package analyze

import (
	"fmt"
	"math"
	"math/big"
	"testing"

	"github.com/quorate/quorate/internal/key/mldsa"
)

func TestPapersTable(t *testing.T) {
	for size, want := range map[int]string{
		2: "2.9535e-06 0.00273", 3: "1.4534e-06 0.00134", 5: "2.1336e-06 0.00197", 9: "3.7877e-06 0.00350",
		17: "7.1343e-06 0.00659", 65: "2.7258e-05 0.02517", 128: "5.3656e-05 0.04954",
	} {
		r, err := IrwinHall(mldsa.MLDSA65, size)
		if got := fmt.Sprintf("%.4e %.5f", r.ChiSquared, r.LossBits); err != nil || got != want {
			t.Errorf("|S| = %d: %s, and the paper has %s (%v)", size, got, want, err)
		}
	}
}

// convolve is the paper's algorithm, word for word.
func convolve(parts, width int) []big.Int {
	a := []big.Int{*big.NewInt(1)}
	for range parts {
		next := make([]big.Int, len(a)+width-1)
		for i := range a {
			for j := range width {
				next[i+j].Add(&next[i+j], &a[i])
			}
		}
		a = next
	}
	return a
}

func TestAgainstConvolution(t *testing.T) {
	for _, c := range [][3]int{{2, 3, 1}, {2, 41, 5}, {3, 9, 4}, {7, 21, 3}, {60, 11, 2}} {
		parts, width, shift := c[0], c[1], c[2]
		want, seen := convolve(parts, width), 0
		for n, count := range counts(parts, width) {
			if seen++; count.Cmp(&want[n]) != 0 {
				t.Fatalf("%v: count %d is %v, want %v", c, n, count, &want[n])
			}
		}
		if seen != len(want) {
			t.Fatalf("%v: %d counts, want %d", c, seen, len(want))
		}

		total, sum := new(big.Int).Exp(big.NewInt(int64(width)), big.NewInt(int64(parts)), nil), big.NewRat(-1, 1)
		for x := shift; x < len(want); x++ {
			sum.Add(sum, new(big.Rat).SetFrac(new(big.Int).Mul(&want[x-shift], &want[x-shift]), new(big.Int).Mul(&want[x], total)))
		}
		exact, _ := sum.Float64()
		if got, _ := divergence(parts, width, shift); math.Abs(got/exact-1) > 1e-12 {
			t.Errorf("%v: χ² is %g, want %g", c, got, exact)
		}
	}
}

func TestSizeLimits(t *testing.T) {
	for _, size := range []int{-1, 0, 1, 256} {
		if _, err := IrwinHall(mldsa.MLDSA65, size); err == nil {
			t.Errorf("|S| = %d was taken", size)
		}
	}
}
