//go:build !amd64 || purego

package proof

import "github.com/quorate/quorate/internal/mpc/block"

// There are no kernels here, so each function does none of the elements.

func reduceKernel(vector, []block.Block) int                                { return 0 }
func doubleAddKernel(_, _ []uint32, _ block.Bits, _ uint32) int             { return 0 }
func addIfKernel(_, _, _ []uint32, _ block.Bits) int                        { return 0 }
func differenceKernel(_, _ []uint32, _ uint32) int                          { return 0 }
func mismatchKernel(_, _, _ []uint32, _ block.Bits, _ uint32) (int, uint32) { return 0, 0 }
