//go:build !purego

package gf

import (
	"testing"

	"github.com/quorate/quorate/internal/dev/vectors"
)

// kernelWidths yields each width that this processor can run, with the package switched to it.
func kernelWidths(yield func(int) bool) {
	best := hasPMULL
	defer func() { hasPMULL = best }()
	if hasPMULL = false; yield(0) && best {
		hasPMULL = true
		yield(128)
	}
}

// Otherwise the other tests would pass without running a kernel.
func TestProcessorRunsTheKernels(t *testing.T) {
	if !hasPMULL {
		vectors.Missing(t, "a processor with PMULL")
	}
}
