//go:build !amd64 || purego

package gf

// There are no kernels for plain work on bits here, so each leaves it to its caller.

func xorKernel(_, _, _ []uint64) int            { return 0 }
func andSumKernel(_ *Row, _, _ []uint64) bool   { return false }
func sumRowsKernel(_, _ *Tile, _ *Row) bool     { return false }
func transposeKernel(*Tile) bool                { return false }
func expandKeyKernel(*schedule, *[32]byte) bool { return false }

func counterModeKernel([]uint64, *schedule, uint64) { panic("gf: a stream is used after Wipe") }
