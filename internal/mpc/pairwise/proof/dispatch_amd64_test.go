//go:build !purego

package proof

import (
	"fmt"
	"testing"
)

// The other tests reach only the widest kernels that the processor has.
func TestNarrowerKernels(t *testing.T) {
	defer func() { kernels = detect() }()
	for kernels = portable; kernels < detect(); kernels++ {
		t.Run(fmt.Sprint("set ", kernels), func(t *testing.T) {
			TestReduceTakesAllBitsModQCubed(t)
			TestFold(t)
			TestDifferences(t)
		})
	}
}
