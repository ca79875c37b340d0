//go:build !amd64 || purego

package block

// There are no kernels for plain work on bits here, so each leaves it to its caller.

func prefetchKernel([]Block)                             {}
func xorKernel(_, _, _ []Block) int                      { return 0 }
func xorConstKernel(_, _ []Block, _ Block) int           { return 0 }
func xorIfKernel(_, _, _ []Block, _ Bits) int            { return 0 }
func xorIf2Kernel(_, _, _, _ []Block, _, _ Bits) int     { return 0 }
func xorConstIfKernel(_, _ []Block, _ Block, _ Bits) int { return 0 }
func sumIfKernel(*Block, []Block, Bits) int              { return 0 }
func lowBitsKernel([]Block, Bits) int                    { return 0 }
func transposeKernel(_, _ *Tile) bool                    { return false }
