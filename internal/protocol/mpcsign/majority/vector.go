package majority

import (
	"slices"

	"github.com/quorate/quorate/internal/key/mldsa"
	mpc "github.com/quorate/quorate/internal/mpc/majority"
)

func randomWires(job *mpc.Job, width, lanes int) []mpc.Bits {
	wires := make([]mpc.Bits, width)
	for i := range wires {
		wires[i] = job.RandomBits(lanes)
	}
	return wires
}

func wipeWires(words ...[]mpc.Bits) {
	for _, wire := range slices.Concat(words...) {
		wire.Wipe()
	}
}

// The MPC counts in lanes of uint32, and the signer in polynomials.

// toPolys sets the coefficients of v to lanes, which must be below q.
func toPolys(v []mldsa.Poly, lanes []uint32) []mldsa.Poly {
	flat := mldsa.Flat(v)
	for i, x := range lanes[:len(flat)] {
		flat[i] = mldsa.Element(x)
	}
	return v
}

func toLanes(lanes []uint32, v []mldsa.Poly) []uint32 {
	flat := mldsa.Flat(v)
	lanes = lanes[:len(flat)]
	for i, x := range flat {
		lanes[i] = uint32(x)
	}
	return lanes
}
