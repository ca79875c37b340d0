//go:build (!amd64 && !arm64) || purego

package block

// There are no kernels for AES or products here, so each leaves the work to its caller.

func hashSumKernel(*schedule, *Block, []Block, Block) int              { return 0 }
func expandKeyKernel(*schedule, Block) bool                            { return false }
func counterModeKernel(*schedule, []Block, Block) bool                 { return false }
func hashKernel(_ *schedule, _, _ []Block, _, _ Block) bool            { return false }
func productsKernel(_ []product, _, _ []Block) bool                    { return false }
func subspaceKernel(*Subspace, *Column, []Block, *Column, uint64) bool { return false }
