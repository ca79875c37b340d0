package auth

import (
	"math"

	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/pairwise/ot"
)

const (
	// MaxParties is the most parties that a run can have.
	MaxParties = 255

	// statisticalBits is the security of bucketing, for each batch.
	statisticalBits = 40

	// minTriples is the smallest batch with buckets of four, and largeTriples the
	// smallest number of whole tiles with buckets of three.
	minTriples   = 4096
	largeTriples = 182 * tileRows

	// A large batch takes much memory for each peer, so only this many parties
	// make them. More share about the memory that one peer would take.
	largeParties = 3

	minBits, maxBits = 4 * tileRows, 512 * tileRows

	maxWorkers = 16
)

// bucketSize returns how many leaky triples must go into each of n triples.
//
// The leaky triples form B rows of n, and every row but the first is rotated by
// a random amount. A cheater that attacks t_i triples in row i goes unnoticed
// with probability 2^−Σt_i, and then fills a bucket with probability at most
// Πt_i / n^(B−1). Since t/2^t ≤ 1/2, it wins with at most 2^−B / n^(B−1).
func bucketSize(n int) int {
	size := 2
	for float64(size)+float64(size-1)*math.Log2(float64(n)) < statisticalBits {
		size++
	}
	return size
}

func wholeTiles(n int) int { return (n + tileRows - 1) / tileRows * tileRows }

// tripleBatch returns the size of the next batch, when want triples are needed
// and the run has made so many before. Batches grow with the run. One that gets
// to a quarter of a large batch is taken to go on, and to use the rest.
func tripleBatch(parties, want, made int) int {
	if parties <= largeParties && want+made >= largeTriples/4 {
		return largeTriples
	}
	limit := 3 * largeTriples / 4 / (parties - 1)
	return max(minTriples, wholeTiles(min(max(want, made), limit)))
}

// bitBatch returns the lanes of the next batch of bits, pad included.
func bitBatch(parties, want int) int {
	return max(minBits, wholeTiles(min(want+ot.PadBits, maxBits/(parties-1))))
}

// SourceBytes returns the most memory that one party's Source holds, frames
// included. It does not grow with the number of triples, which lie in the
// caller's vectors: three of [VecBytes].
func SourceBytes(parties int) int64 {
	const (
		unbounded      = 1 << 30
		correctionSize = ot.CorrectionBlocks * block.Size / tileRows
		setup          = 2 * (ot.BaseRequestSize + ot.BaseAnswerSize + 1<<20) // with the ML-KEM keys
	)
	n := tripleBatch(parties, unbounded, 0)
	leaky, peers := n*bucketSize(n), int64(parties-1)
	lanes := 3*leaky + tileRows + bitBatch(parties, unbounded)
	// A frame can be at its sender and at its receiver at once.
	frames := 2 * peers * (int64(leaky)*block.Size + int64(lanes)*correctionSize)
	workers := maxWorkers * VecBytes(parties, 4*tileRows)
	return VecBytes(parties, lanes) + int64(leaky)*block.Size + frames + workers + peers*setup
}
