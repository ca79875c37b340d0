//go:build !purego

package shake

import "golang.org/x/sys/cpu"

var vector = cpu.X86.HasAVX512F && cpu.X86.HasAVX512VL

// roundConstants are those of ι (FIPS 202, Algorithms 5 and 6).
var roundConstants = func() (rc [24]uint64) { //nolint:unused // the assembly reads them
	r := byte(1)
	for round := range rc {
		for j := range 7 {
			rc[round] |= uint64(r&1) << (1<<j - 1)
			r = r<<1 ^ r>>7*0x71
		}
	}
	return rc
}()

// absorb adds each of one or more blocks to the state, and permutes it.
//
//go:noescape
func absorb(state *[200]byte, data *byte, blocks int)

// permuteFour applies Keccak-f[1600] to four states.
//
//go:noescape
func permuteFour(state *[25][ways]uint64)
