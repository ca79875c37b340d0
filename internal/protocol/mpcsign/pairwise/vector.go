package pairwise

import (
	"slices"

	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/pairwise/proof"
)

// The engine counts in lanes of uint32, and the signer in polynomials.

// lanesOf returns the coefficients of v in new memory.
func lanesOf[T mldsa.Scalable](v []T) []uint32 {
	flat := mldsa.Flat(v)
	lanes := make([]uint32, len(flat))
	for i, x := range flat {
		lanes[i] = uint32(x)
	}
	return lanes
}

// fill sets the coefficients of v to the residues of lanes, and returns v.
func fill[T mldsa.Scalable](v []T, lanes []uint32) []T {
	flat := mldsa.Flat(v)
	for i, x := range lanes {
		flat[i] = mldsa.Reduce(uint64(x))
	}
	return v
}

// polysOf returns lanes as polynomials, in new memory.
func polysOf(lanes []uint32) []mldsa.Poly {
	return fill(make([]mldsa.Poly, len(lanes)/mldsa.N), lanes)
}

// uniformPolys returns count polynomials in which every coefficient is x.
func uniformPolys(count int, x mldsa.Element) []mldsa.Poly {
	return addToEach(make([]mldsa.Poly, count), x)
}

// addToEach adds x to every coefficient of v, and returns v.
func addToEach[T mldsa.Scalable](v []T, x mldsa.Element) []T {
	flat := mldsa.Flat(v)
	for i := range flat {
		flat[i] = flat[i].Add(x)
	}
	return v
}

// unpackEach decodes a vector of that length from every party.
func unpackEach[T mldsa.Scalable](messages [][]byte, length int) ([][]T, error) {
	vectors := make([][]T, len(messages))
	for party, message := range messages {
		vectors[party] = make([]T, length)
		if mldsa.Unpack(vectors[party], message) != nil {
			return nil, abort.New(abort.Malformed, party)
		}
	}
	return vectors, nil
}

// sumOf returns the sum of vectors in new memory.
func sumOf[T mldsa.Scalable](vectors [][]T) []T {
	total := slices.Clone(vectors[0])
	for _, v := range vectors[1:] {
		mldsa.Add(total, total, v)
	}
	return total
}

// statements returns, for each party, the claim that linear maps its numbers to
// its image.
//
// The circuits want public constants added to what the parties share. It is
// always the last party that adds them, so its image is off by shift.
func statements[T mldsa.Scalable](linear func([][]uint32) []uint32, images [][]T, shift []T) []proof.Statement {
	out := make([]proof.Statement, len(images))
	for party, image := range images {
		if party == len(images)-1 {
			image = sumOf([][]T{image, shift})
		}
		out[party] = proof.Statement{Map: linear, Want: lanesOf(image)}
	}
	return out
}
