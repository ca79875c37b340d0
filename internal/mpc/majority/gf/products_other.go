//go:build (!amd64 && !arm64) || purego

package gf

// There are no kernels for products here, so each leaves the work to its caller.

func mulEachKernel(_, _, _ []uint64) int                { return 0 }
func dotKernel(_, _ []uint64) (lo, hi uint64, done int) { return 0, 0, 0 }
func combineKernel(_, _, _ []uint64) int                { return 0 }
