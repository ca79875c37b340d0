// Package enginetest checks the duties of the engine's callers. Only tests
// import it.
package enginetest

import (
	"math/big"

	"github.com/quorate/quorate/internal/mpc/circuit"
)

// SafeToOpen reports whether opening these wires of c, in public or in private,
// shows nothing but their values.
//
// An opening shows each party's share. The shares of an AND gate's output are
// fresh, but a private value lies in its owner's share alone. So the wires are
// safe if no sum of them is free of AND gates. A Slice counts as its operand,
// which errs on the side of refusing.
func SafeToOpen(c *circuit.Circuit, wires []circuit.Wire) bool {
	ands := make([]big.Int, len(c.Lanes)) // by wire: the set of AND gates in its sum
	for _, layer := range c.Layers {
		for _, g := range layer.Linear {
			if ands[g.Out].Set(&ands[g.A]); g.Op == circuit.Xor {
				ands[g.Out].Xor(&ands[g.A], &ands[g.B])
			}
		}
		for _, g := range layer.And {
			ands[g.Out].SetBit(&ands[g.Out], int(g.Out), 1)
		}
	}
	basis := make(map[int]*big.Int) // by leading bit
	for _, w := range wires {
		sum := new(big.Int).Set(&ands[w])
		for basis[sum.BitLen()] != nil {
			sum.Xor(sum, basis[sum.BitLen()])
		}
		if sum.Sign() == 0 {
			return false
		}
		basis[sum.BitLen()] = sum
	}
	return true
}
