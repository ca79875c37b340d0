//go:build !amd64 || purego

package gf

// There are no kernels here, so each leaves all the work to its caller.

func xorKernel(_, _, _ []uint64) int                    { return 0 }
func andSumKernel(_ *Row, _, _ []uint64) bool           { return false }
func mulEachKernel(_, _, _ []uint64) int                { return 0 }
func dotKernel(_, _ []uint64) (lo, hi uint64, done int) { return 0, 0, 0 }
func combineKernel(_, _, _ []uint64) int                { return 0 }
func sumRowsKernel(_, _ *Tile, _ *Row) bool             { return false }
func transposeKernel(*Tile) bool                        { return false }
