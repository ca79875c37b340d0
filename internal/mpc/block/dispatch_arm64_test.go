//go:build !purego

package block

import (
	"testing"

	"github.com/quorate/quorate/internal/dev/vectors"
)

// kernelSets yields the name of each set that this processor can run, with the
// package switched to it.
func kernelSets(yield func(string) bool) {
	best := kernels
	defer func() { kernels = best }()
	if kernels = false; yield("portable") && best {
		kernels = true
		yield("neon")
	}
}

// Otherwise the other tests would pass without running a kernel.
func TestProcessorRunsTheKernels(t *testing.T) {
	if !kernels {
		vectors.Missing(t, "a processor with AES and PMULL")
	}
}
