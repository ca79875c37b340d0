package majority

import (
	"slices"

	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

// The parties' points in F lie in a subfield of 2^d elements. So a party's Shamir
// share of a bit has only d bits, however many shares of sets it is made from.

// subfieldDegree is d: the least divisor of 64 that leaves a point for each party.
func subfieldDegree(threshold int) int {
	if threshold == 2 {
		return 2
	}
	return 4
}

// subfieldBasis returns 1, θ, …, θ^(d−1), where θ generates the subfield.
func subfieldBasis(d int) []uint64 {
	θ := gf.Pow(2, (1<<64-1)/(uint64(1)<<d-1)) // X generates F
	basis := make([]uint64, d)
	for p := range basis {
		basis[p] = gf.Pow(θ, uint64(p))
	}
	return basis
}

// span lists the sums of basis elements, by their coordinates.
func span(basis []uint64) []uint64 {
	elements := []uint64{0}
	for _, b := range basis {
		for _, e := range elements {
			elements = append(elements, e^b)
		}
	}
	return elements
}

// A coding writes this party's Shamir shares of bits as d planes of bits.
type coding struct {
	basis []uint64 // a share is Σ basis[p]·(plane p)
	terms [][]int  // plane p is the sum of the held shares that terms[p] lists
}

func newCoding(basis, factors []uint64) coding {
	c, elements := coding{basis: basis, terms: make([][]int, len(basis))}, span(basis)
	for k, factor := range factors {
		coordinates := slices.Index(elements, factor)
		for p := range basis {
			if coordinates>>p&1 == 1 {
				c.terms[p] = append(c.terms[p], k)
			}
		}
	}
	return c
}

// dualBasis returns the basis in which to write y so that, with x written in
// basis, Σ_p x_p·y_p is the coordinate at 1 of λ·x·y. The parties' λ·x·y add up to
// the product of the two bits, and so these coordinates do.
func dualBasis(basis []uint64, λ uint64) []uint64 {
	dual, elements := make([]uint64, len(basis)), span(basis)
	for _, y := range elements {
		pairing := 0
		for p, x := range basis {
			pairing |= slices.Index(elements, gf.Mul(λ, gf.Mul(x, y))) & 1 << p
		}
		for p := range dual {
			if pairing == 1<<p {
				dual[p] = y
			}
		}
	}
	return dual
}

// encode writes the planes of n words of x, from word offset on, to the same place
// in consecutive rows. A plane with no terms is left as it is, which must be zero.
func (c *coding) encode(rows []uint64, x Bits, offset, n int) {
	for p, terms := range c.terms {
		plane := rows[p*gf.RowWords:][:n]
		if len(terms)%2 == 1 {
			copy(plane, x.Shares[terms[0]][offset:])
			terms = terms[1:]
		} else if len(terms) > 0 {
			gf.XOR(plane, x.Shares[terms[0]][offset:], x.Shares[terms[1]][offset:])
			terms = terms[2:]
		}
		for _, k := range terms {
			gf.XOR(plane, plane, x.Shares[k][offset:])
		}
	}
}
