package majority

import (
	"encoding/binary"
	"math/bits"

	"github.com/quorate/quorate/internal/base/digest"
)

// This file turns an attempt's rejections into one word that is zero if there are
// none, and uniform otherwise: R·h, where h is a public linear hash of them and R a
// secret random matrix.

const (
	verdictBits = 64
	matrixLanes = verdictBits * verdictBits
)

// newRejectionMap returns the rows of the fixed matrix that gives h.
func newRejectionMap(lanes int) []uint64 {
	raw := make([]byte, verdictBits*lanes/8)
	_, _ = digest.New("mpc majority rejections").Read(raw) // it never fails
	rows := make([]uint64, len(raw)/8)
	for i := range rows {
		rows[i] = binary.LittleEndian.Uint64(raw[8*i:])
	}
	return rows
}

// compress returns a share of h, given that share of the rejections.
func (c *circuits) compress(rejected []uint64) (h uint64) {
	for i := range verdictBits {
		var sum uint64
		for j, x := range c.rejectionMap[i*len(rejected):][:len(rejected)] {
			sum ^= x & rejected[j]
		}
		h |= uint64(bits.OnesCount64(sum)&1) << i
	}
	return h
}

// A verdictTriple is one share of a random word a, a random matrix R, and R·a.
type verdictTriple struct {
	a, product uint64
	columns    [verdictBits]uint64
}

// spread returns a word in which every bit is bit j of x.
func spread(x uint64, j int) uint64 { return -(x >> j & 1) }

// verdict returns this share of R·h, given the opened h + a.
func (t *verdictTriple) verdict(masked uint64) uint64 {
	sum := t.product
	for j, column := range t.columns {
		sum ^= column & spread(masked, j)
	}
	return sum
}
