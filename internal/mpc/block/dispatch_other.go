//go:build !amd64 || purego

package block

// There are no kernels here, so each leaves all the work to its caller.

func prefetchKernel([]Block)                                           {}
func xorKernel(_, _, _ []Block) int                                    { return 0 }
func xorConstKernel(_, _ []Block, _ Block) int                         { return 0 }
func xorIfKernel(_, _, _ []Block, _ Bits) int                          { return 0 }
func xorIf2Kernel(_, _, _, _ []Block, _, _ Bits) int                   { return 0 }
func xorConstIfKernel(_, _ []Block, _ Block, _ Bits) int               { return 0 }
func sumIfKernel(*Block, []Block, Bits) int                            { return 0 }
func lowBitsKernel([]Block, Bits) int                                  { return 0 }
func hashSumKernel(*schedule, *Block, []Block, Block) int              { return 0 }
func expandKeyKernel(*schedule, Block) bool                            { return false }
func counterModeKernel(*schedule, []Block, Block) bool                 { return false }
func hashKernel(_ *schedule, _, _ []Block, _, _ Block) bool            { return false }
func productsKernel(_ []product, _, _ []Block) bool                    { return false }
func subspaceKernel(*Subspace, *Column, []Block, *Column, uint64) bool { return false }
func transposeKernel(_, _ *Tile) bool                                  { return false }
